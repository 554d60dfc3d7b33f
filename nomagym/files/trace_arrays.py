"""Traces as NumPy `.npz` and MATLAB `.mat` files. Neither is ever unpickled."""

import io
import math
import os
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np

from nomagym.errors import InputError
from nomagym.files.text import check_bytes, read_bytes
from nomagym.files.trace_rows import MATRICES, RANGES, TraceRows

_KNOWN = ("device", "type", "urllc", *RANGES)
_MAT_HEADER, _MAT_COMPRESSED = 128, 15


def read_arrays(path: Path) -> TraceRows:
    """Read variables named like the CSV's columns. `snr_db` may also be [tti, device, tone]."""
    data = read_bytes(path)
    try:
        arrays = (_read_npz if path.suffix.lower() == ".npz" else _read_mat)(path, data)
    except InputError:
        raise
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise InputError(f"cannot read {path}: {error}") from None
    if "urllc" in arrays and "type" not in arrays:
        flags = arrays["urllc"]
        arrays["type"] = np.select([flags == 1, flags == 0], ["URLLC", "mMTC"], flags.astype(str))
    for name in ("snr_db", "target_bps", "type"):
        if name not in arrays:
            raise InputError(f"{path} has no variable {name}; it needs snr_db, target_bps and type")
    return _rows(path, arrays)


def write_arrays(suffix: str, columns: dict[str, np.ndarray]) -> bytes:
    """Return the file's contents."""
    file = io.BytesIO()
    if suffix == ".npz":
        np.savez(file, allow_pickle=False, **columns)
    else:
        import scipy.io  # slow to import, and rarely needed

        cells = {
            name: a.astype(object) if a.dtype.kind == "U" else a for name, a in columns.items()
        }
        scipy.io.savemat(file, cells, oned_as="column")
    return file.getvalue()


def _read_npz(path: Path, data: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(path, sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        return {name.lower(): file[name] for name in file.files if name.lower() in _KNOWN}


def _read_mat(path: Path, data: bytes) -> dict[str, np.ndarray]:
    if data[_MAT_HEADER - 4 : _MAT_HEADER] in (b"\0\1IM", b"\1\0MI"):  # versions 5 to 7
        _check_unpacked(path, data)
    command = [sys.executable, "-P", str(Path(__file__).with_name("mat_child.py")), *_KNOWN]
    same_libraries = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    child = subprocess.run(command, input=data, capture_output=True, env=same_libraries)
    if child.returncode:
        said = child.stderr.decode(errors="replace").splitlines()[-1:]
        reason = said[0] if child.returncode == 1 and said else "it is damaged"
        raise InputError(f"cannot read {path}: {reason}")
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as file:
        arrays = dict(file)
    check_bytes(path, sum(8 * array.size for array in arrays.values()))
    return arrays


def _check_unpacked(path: Path, data: bytes) -> None:
    """Add up the sizes of a MAT-file's elements by inflating them a piece at a time."""
    order = "<" if data[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">"
    start, total = _MAT_HEADER, 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        packed, inflater = data[start + 8 : start + 8 + size], zlib.decompressobj()
        while kind == _MAT_COMPRESSED and (piece := inflater.decompress(packed, 2**24)):
            packed, total = inflater.unconsumed_tail, total + len(piece)
            check_bytes(path, total)
        start += 8 + size


def _rows(path: Path, arrays: dict[str, np.ndarray]) -> TraceRows:
    shape = arrays["snr_db"].shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"{path}: snr_db has shape {shape}; expected [row, tone] or [tti, device, tone]"
        )
    if len(shape) == 3:
        arrays["tti"] = np.broadcast_to(np.arange(shape[0])[:, None], shape[:2])
    flat = {name: _by_row(path, name, array, shape) for name, array in arrays.items()}
    for name in flat.keys() & RANGES.keys():
        if flat[name].dtype.kind not in "biuf":
            raise InputError(f"{path}: {name} has type {flat[name].dtype}; expected real numbers")

    def error(row: int, column: str, expected: str) -> InputError:
        name, _, tone = column.rpartition("_")
        found = flat[name][row, int(tone)] if name in MATRICES else flat[column][row]
        place = f"row {row} (from 0), column {column}"
        return InputError(f"{path}, {place}: found {found.item()!r}; expected {expected}")

    devices = _texts(flat["device"]) if "device" in flat else None
    numbers = {name: flat[name].astype(float) for name in RANGES if name in flat}
    return TraceRows(path, devices, _texts(flat["type"]), numbers, error)


def _by_row(path: Path, name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a value for each row, from one for all, one for each device or one for each row."""
    if name in MATRICES and array.shape == shape:
        return array.reshape(-1, shape[-1])
    if name not in MATRICES and array.shape == shape[:-1]:
        return array.ravel()
    rows = math.prod(shape[:-1])
    if name not in MATRICES and array.squeeze().ndim <= 1 and array.size in (1, shape[-2], rows):
        return np.resize(array, rows)
    raise InputError(f"{path}: {name} has shape {array.shape}, which does not fit snr_db's {shape}")


def _texts(array: np.ndarray) -> list[str]:
    if array.dtype.kind == "f":  # MATLAB numbers its devices in doubles
        return [f"{number:.15g}" for number in array]
    return [text.strip() for text in array.astype(str).tolist()]
