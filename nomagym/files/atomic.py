"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nomagym.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has succeeded."""
    temporary = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    """Write a whole file atomically."""
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON atomically."""
    write_bytes(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def check_new(*paths: Path | None, overwrite: bool = False) -> None:
    """Refuse outputs that exist or cannot be written, before any work is spent on them."""
    given = [path for path in paths if path is not None]
    for i, path in enumerate(given):
        if any(path.resolve() == other.resolve() for other in given[:i]):
            raise InputError(f"{path} is named for two outputs")
        if path.is_dir():
            raise InputError(f"{path} is a folder; expected a file name")
        if path.exists() and path.stat().st_size and not overwrite:
            raise InputError(f"{path} already exists; choose another name, or pass --overwrite")
        check_writable(path.parent)


def check_writable(folder: Path) -> None:
    """Refuse a folder that can be neither written to nor created."""
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder")
