"""Validated, frozen settings that come from presets, TOML files and `key=value` overrides."""

import importlib
import os
import re
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pydantic

from nomagym.errors import InputError, unknown
from nomagym.files.text import check_format_version, read_text

FORMAT_VERSION = 1


class Settings(pydantic.BaseModel):
    """A group of settings whose errors name the setting, the value and what is accepted."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    def __init__(self, /, **values: Any) -> None:
        known = type(self).model_fields
        for name, value in values.items():
            if name not in known:
                raise unknown("setting", name, known)
            if isinstance(value, bool) and known[name].annotation is not bool:
                raise InputError(f"{name} = {value}: this setting is not a switch")
        try:
            super().__init__(**{name: _plain(value) for name, value in values.items()})
        except pydantic.ValidationError as error:
            raise InputError(_explain(error, values)) from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with these settings changed."""
        return type(self)(
            **({name: getattr(self, name) for name in self.model_fields_set} | changes)
        )

    def as_dict(self) -> dict[str, Any]:
        """Return every setting as JSON values; a user's own part is given as `module:name`."""
        return {name: _described(getattr(self, name)) for name in type(self).model_fields}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _described(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_described(item) for item in value]
    if isinstance(value, dict):
        return {key: _described(item) for key, item in value.items()}
    if callable(value):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}:{named.__qualname__}"
    return value


def _explain(error: pydantic.ValidationError, values: Mapping[str, Any]) -> str:
    first = error.errors()[0]
    reason = first["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if not first["loc"]:
        return reason
    name = str(first["loc"][0])
    return f"{name} = {values.get(name)!r}: {reason}"


def preset_names(folder: Path) -> list[str]:
    """List the presets in a folder of TOML files."""
    return sorted(path.stem for path in folder.glob("*.toml"))


def read_settings(
    kind: str, source: str | os.PathLike[str], presets: Path, paths: Iterable[str] = ()
) -> dict[str, Any]:
    """Read a preset or a TOML file, on top of the preset that its `base` key names.

    The settings in `paths` name files, relative to the TOML file.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {kind} is a preset's name or a TOML file's path, not {source!r}")
    path = Path(source)
    if source in preset_names(presets):
        path = presets / f"{source}.toml"
    elif not path.suffix and not path.is_file():
        raise unknown(kind, str(source), preset_names(presets))
    values = _read_toml(path)
    check_format_version(path, values.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    for name in paths:
        if isinstance(values.get(name), str):
            values[name] = str(path.parent / values[name])
    if (base := values.pop("base", None)) is None:
        return values
    if (base := str(base).strip().lower()) not in preset_names(presets):
        raise InputError(f"{path}: {unknown('base', base, preset_names(presets))}")
    return read_settings(kind, base, presets) | values


def _read_toml(path: Path) -> dict[str, Any]:
    if not (text := read_text(path)).strip():
        raise InputError(f"{path} is empty")
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    return _lower_keys(path, written)


def _lower_keys(path: Path, written: Any) -> Any:
    if isinstance(written, list):
        return [_lower_keys(path, item) for item in written]
    if not isinstance(written, dict):
        return written
    values = {}
    for key, value in written.items():
        if (name := key.strip().lower()) in values:
            raise InputError(f"{path} sets {name!r} twice")
        values[name] = _lower_keys(path, value)
    return values


def split_list(text: str) -> list[str]:
    """Split at the commas that are not inside square brackets."""
    return re.split(r",(?![^\[]*\])", text)


def parse_overrides(pairs: Iterable[str] | None) -> dict[str, Any]:
    """Parse `key=value` pairs. A value is TOML, `none`, or else plain text."""
    overrides: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals or not key:
            raise InputError(f"--set {pair!r}: expected key=value, such as devices=96")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = None if text.lower() == "none" else text
        overrides[key.lower()] = value
    return overrides


def choice(kind: str, *names: str) -> pydantic.BeforeValidator:
    """Accept one of `names` in any letter case."""

    def check(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in names:
            return value.strip().lower()
        raise unknown(kind, value, names)

    return pydantic.BeforeValidator(check)


def part(kind: str, *names: str) -> pydantic.BeforeValidator:
    """Accept a built-in part's name, a callable, or the `module:name` of a callable."""
    built_in: Any = choice(kind, *names).func

    def check(value: Any) -> Any:
        if isinstance(value, str) and ":" in value:
            value = import_object(value)
        return value if callable(value) else built_in(value)

    return pydantic.BeforeValidator(check)


def import_object(spec: str) -> Any:
    """Return the object that `module:name` names. The working folder is searched last."""
    module, _, name = spec.strip().partition(":")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"cannot import {spec!r}: {error}") from None
