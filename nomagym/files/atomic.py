"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from nomagym.errors import InputError


def write_bytes(path: Path, data: bytes) -> None:
    """Write a whole file atomically. A link is followed, and a pipe or device is written to."""
    try:
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _is_stream(path: Path) -> bool:
    """Standard output counts even when it goes to a file, which must not be replaced under it."""
    is_descriptor = str(path.absolute()).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))
    return is_descriptor or (path.exists() and not path.is_file())


def _replace(path: Path, data: bytes) -> None:
    temporary = path.with_name(f".{secrets.token_hex(8)}.partial")  # of this writer alone
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON atomically."""
    write_bytes(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def check_new(*paths: Path | None, overwrite: bool = False) -> None:
    """Refuse outputs that exist or cannot be written, before any work is spent on them."""
    given = [path for path in paths if path is not None]
    for i, path in enumerate(given):
        if path.is_dir():
            raise InputError(f"{path} is a folder; expected a file name")
        if _is_stream(path):
            continue
        if os.path.realpath(path) in map(os.path.realpath, given[:i]):
            raise InputError(f"{path} is named for two outputs")
        if path.exists() and path.stat().st_size and not overwrite:
            raise InputError(f"{path} already exists; choose another name, or pass --overwrite")
        check_writable(Path(os.path.realpath(path)).parent)


def check_writable(folder: Path) -> None:
    """Refuse a folder that can be neither written to nor created."""
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")
