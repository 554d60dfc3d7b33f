"""Run as a program: a `.mat` file on standard input becomes an `.npz` on standard output.

The arguments are the variables wanted. scipy's reader can crash on a damaged file, so it gets a
process of its own. That imports nothing of nomagym, to start quickly.
"""

import io
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from scipy.io import matlab


def _variables(data: bytes, wanted: list[str]) -> Iterator[tuple[str, Any]]:
    """Read the wanted variables one by one, so that nothing else in the file can get in the way."""
    major, _ = matlab.matfile_version(io.BytesIO(data))
    if major == 2:
        sys.exit("it is in MATLAB's v7.3 format; save it with -v7")
    parts = matlab.varmats_from_mat(io.BytesIO(data)) if major else [("None", io.BytesIO(data))]
    for listed, part in parts:
        if listed.lower() in (*wanted, "none"):  # an object is listed without its name
            yield from scipy.io.loadmat(part).items()


def _plain(value: Any) -> np.ndarray:
    """Turn a cell array of text into an array of text."""
    array = np.asarray(value)
    if array.dtype != object:
        return array
    texts = ["".join(map(str, np.ravel(item))) for item in array.flat]
    return np.array(texts).reshape(array.shape)


def _main(wanted: list[str]) -> None:
    arrays = {}
    for name, value in _variables(sys.stdin.buffer.read(), wanted):
        is_object = isinstance(value, matlab.MatlabOpaque)
        if is_object and name == "None":
            name = value.flat[0][0].decode(errors="replace")
        if name.lower() not in wanted:
            continue
        if is_object or np.asarray(value).dtype.names:
            sys.exit(
                f"its variable {name} is a MATLAB object or struct. Save plain numbers, or turn "
                f"strings into text with {name} = cellstr({name})"
            )
        arrays[name.lower()] = _plain(value)
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **arrays)
    sys.stdout.buffer.write(file.getvalue())


if __name__ == "__main__":
    try:
        _main(sys.argv[1:])
    except Exception as error:  # the parser raises many kinds
        sys.exit(f"it is damaged, or is no MAT-file ({error})")
