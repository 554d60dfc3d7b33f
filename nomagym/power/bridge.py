"""Lets compiled kernels call a power rule written in Python."""

import ctypes
import functools
import importlib
from typing import Any

import numpy as np

from nomagym.arrays import Floats, checked_floats
from nomagym.errors import InputError, SolverError
from nomagym.kernels.layout import Tables
from nomagym.power.problem import ClusterProblem, PowerRule

_MODULES = {"cvxpy": "linear_program", "per-tone": "per_tone", "p5": "p5"}
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))
_REMEMBERED = 20_000  # searches ask about the same tones again and again
_ROUNDING = 1e-9


class Bridge:
    """A C function that answers the kernels from `rule`.

    An exception cannot cross a kernel, so it is kept until `check` raises it.
    """

    def __init__(self, rule: str | PowerRule, tables: Tables) -> None:
        if isinstance(rule, str):
            rule = importlib.import_module(f"nomagym.power.{_MODULES[rule]}").shares
        self._tables = tables
        self._shares = functools.lru_cache(_REMEMBERED)(functools.partial(_shares, rule))
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._answer)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def check(self) -> None:
        """Raise the first error since the last check, if there was one."""
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _answer(self, row: int, bench: int, pointer: Any) -> None:
        try:
            snr = np.ctypeslib.as_array(pointer, self._tables.trial_snr.shape[1:])
            for lane in range(self._tables.trials["lanes"][bench] if self._error is None else 0):
                self._answer_lane(row, bench, lane, snr[..., lane])
        except BaseException as error:  # Ctrl-C too
            self._error = error

    def _answer_lane(self, row: int, bench: int, lane: int, snr: Floats) -> None:
        tables, trials = self._tables, self._tables.trials[bench]
        if tones := int(trials["tones"][lane]):
            cluster = tables.clusters[row, trials["cluster"][lane]]
            members = tables.devices[row, cluster["device"][: cluster["size"]]]
            block = bench, slice(tones), slice(len(members)), lane
            tables.trial_share[block] = self._shares(
                snr[:tones, : len(members)].T.tobytes(),
                tuple(members[["target_bps", "urllc", "budget_mw"]].tolist()),
                tuple(tables.trial_share[block][0].tolist()),
                float(tables.head["tone_hz"][row]),
            ).T


def _shares(
    rule: PowerRule,
    snr: bytes,
    members: tuple[tuple[float, bool, float], ...],
    convex_share: tuple[float, ...],
    tone_hz: float,
) -> Floats:
    target_bps, urllc, budget_mw = (np.array(column) for column in zip(*members, strict=True))
    matrix = np.frombuffer(snr).reshape(len(members), -1).copy()
    even = np.repeat(np.array(convex_share)[:, None], matrix.shape[1], axis=1)
    answer = rule(ClusterProblem(matrix, target_bps, urllc, budget_mw, tone_hz, even))
    try:
        share = checked_floats("budget_share", answer, matrix.shape, -_ROUNDING, 1 + _ROUNDING)
    except InputError as error:
        raise SolverError(f"the power rule gave no valid answer: {error}") from None
    if (used := share.sum(axis=1).max()) > 1 + _ROUNDING:
        raise SolverError(f"the power rule gave one member {used:.9g} times its budget")
    return np.maximum(share, 0.0)
