"""Readers that run in a process of their own, as their libraries can crash on a damaged file.

Each is a program that takes the file on standard input. It imports nothing of nomagym, to start
quickly, and exits with a reason where it cannot read the file.
"""

import os
import subprocess
import sys
from pathlib import Path

from nomagym.errors import InputError


def read_in_child(reader: str, path: Path, data: bytes, *arguments: object) -> bytes:
    """Return what the program `reader` makes of the file's `data`."""
    program = Path(__file__).with_name(f"{reader}.py")
    command = [sys.executable, "-P", "-X", "utf8", str(program), *map(str, arguments)]
    same_libraries = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    child = subprocess.run(command, input=data, capture_output=True, env=same_libraries)
    if child.returncode:
        said = child.stderr.decode(errors="replace").splitlines()[-1:]
        reason = said[0] if child.returncode == 1 and said else "it is damaged, or too large"
        raise InputError(f"cannot read {path}: {reason}")
    return child.stdout
