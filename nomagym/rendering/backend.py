"""Keeping matplotlib importable. nomagym's files are drawn without a backend."""

import importlib.util
import os


def forget_missing_backend() -> None:
    """Drop an `MPLBACKEND` that this Python lacks, with which matplotlib cannot even be imported.

    A program started from a notebook inherits the notebook's.
    """
    backend = os.environ.get("MPLBACKEND", "")
    shorthands = {"inline": "matplotlib_inline", "widget": "ipympl", "ipympl": "ipympl"}
    named = backend.removeprefix("module://") if backend.startswith("module://") else ""
    package = shorthands.get(backend, named).partition(".")[0]
    if package and importlib.util.find_spec(package) is None:
        del os.environ["MPLBACKEND"]
