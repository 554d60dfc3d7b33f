"""Answering the solver from a power rule that is written in Python."""

import functools
from collections.abc import Sequence

import numpy as np

from nomagym.arrays import Floats
from nomagym.engine import per_tone
from nomagym.engine.layout import Tables
from nomagym.model.power.allocation import answer, power_rule
from nomagym.model.power.problem import ClusterProblem, PowerRule

_REMEMBERED = 20_000  # searches ask about the same tones again and again
_OF_THE_CELL = ["tone_hz", "margin", "urllc_backoff", "mmtc_backoff"]


class PythonRule:
    """Finds the convex shares in `trial_share`, and puts the rule's in their place.

    `names[row]` has the names of the row's devices, by their `id`; None means the ids themselves.
    """

    def __init__(
        self, power: str | PowerRule, tables: Tables, names: list[Sequence[str] | None]
    ) -> None:
        rule = per_tone.shares if power == "per-tone" else power_rule(power)
        self._tables, self._names = tables, names
        self._shares = functools.lru_cache(_REMEMBERED)(functools.partial(_shares, rule))

    def __call__(self, row: int, thread: int) -> None:
        tables, trials, names = self._tables, self._tables.trials[thread], self._names[row]
        for lane in np.flatnonzero(trials["tones"]):
            cluster = tables.clusters[row, trials["cluster"][lane]]
            if not len(devices := cluster["device"][: cluster["size"]]):
                continue
            members = tables.devices[row, devices]
            block = thread, slice(int(trials["tones"][lane])), slice(len(members)), lane
            tables.trial_share[block] = self._shares(
                tables.trial_copy[block].T.tobytes(),
                tuple(members[["target_bps", "urllc", "budget_mw"]].tolist()),
                tuple(tables.trial_share[block][0].tolist()),
                tables.head[_OF_THE_CELL][row].item(),
                tuple(devices.tolist()),
                tuple(names[i] if names else str(i) for i in members["id"].tolist()),
            ).T


def _shares(
    rule: PowerRule,
    snr: bytes,
    members: tuple[tuple[float, bool, float], ...],
    convex_share: tuple[float, ...],
    of_the_cell: tuple[float, ...],
    devices: tuple[int, ...],
    names: tuple[str, ...],
) -> Floats:
    target_bps, urllc, budget_mw = (np.array(column) for column in zip(*members, strict=True))
    matrix = np.frombuffer(snr).reshape(len(members), -1).copy()
    even = np.repeat(np.array(convex_share)[:, None], matrix.shape[1], axis=1)
    tone_hz, margin, *backoffs = of_the_cell
    rest = np.array(devices), names, margin, np.where(urllc, *backoffs)
    return answer(rule, ClusterProblem(matrix, target_bps, urllc, budget_mw, tone_hz, even, *rest))
