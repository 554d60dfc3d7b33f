"""Checking an outcome against the constraints of the paper's problem P1."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from nomagym.errors import InputError
from nomagym.model.outcome import Outcome
from nomagym.model.rates import SATISFIED

_BLOCK_HZ = 180_000.0
_ROUNDING = 1e-6


def check_constraints(outcome: Outcome) -> dict[str, str]:
    """Return the constraints that fail, by their names in the paper, each with the culprits.

    C5 is taken as the paper's text means it. C6, C7, C17 and C18 (no empty rank below a full one;
    binary choices) cannot fail, since a cluster is a list.
    """
    if not isinstance(outcome, Outcome):
        raise InputError(f"outcome is a {type(outcome).__name__}; expected what score returns")
    checks = (*_devices(outcome), *_clusters(outcome), *_tones(outcome))
    failed = {name: f"{what}: {', '.join(map(str, who))}" for name, what, who in checks if who}
    return dict(sorted(failed.items(), key=lambda item: int(item[0][1:])))


_Check = tuple[str, str, list[Any]]


def _devices(outcome: Outcome) -> Iterator[_Check]:
    cell, used = outcome.cell, outcome.budget_share.sum(axis=1)
    slow = ~(outcome.rate_bps >= SATISFIED * cell.target_bps)
    negative = ~(outcome.budget_share >= 0).all(axis=1)
    places = collections.Counter(device for cluster in cell.clusters for device in cluster)
    misplaced = np.array([places[device] != 1 for device in range(cell.devices)])
    for name, urllc, what, wrong in (
        ("C1", False, "below their target", slow),
        ("C2", False, "over their budget", used > 1 + _ROUNDING),
        ("C3", True, "below their target", slow),
        ("C4", True, "not at exactly their budget", abs(used - 1) > _ROUNDING),
        ("C8", False, "not in exactly one place", misplaced),
        ("C9", True, "not in exactly one place", misplaced),
        ("C14", False, "with a negative power", negative),
        ("C15", True, "with a negative power", negative),
    ):
        culprits = np.flatnonzero(wrong & (cell.urllc == urllc)).tolist()
        yield name, f"{'URLLC' if urllc else 'mMTC'} devices {what}", culprits


def _clusters(outcome: Outcome) -> Iterator[_Check]:
    cell = outcome.cell
    kinds = list(enumerate(cell.urllc[cluster].tolist() for cluster in cell.clusters))
    late = [c for c, urllc in kinds if urllc != sorted(urllc, reverse=True)]
    yield "C5", "clusters that decode an mMTC device before a URLLC one", late
    yield (
        "C10",
        "clusters of over K members",
        [c for c, m in kinds if len(m) > cell.max_cluster_size],
    )
    yield "C11", "clusters of fewer than two members", [c for c, m in kinds if len(m) < 2]


def _tones(outcome: Outcome) -> Iterator[_Check]:
    cell, assignment = outcome.cell, np.asarray(outcome.assignment)
    allowed = np.zeros(cell.snr.shape, bool)
    for c, cluster in enumerate(cell.clusters):
        allowed[np.ix_(cluster, assignment == c)] = True
    unowned = (assignment < 0) | (assignment >= cell.cluster_count)
    shared = ((outcome.budget_share != 0) & ~allowed).any(axis=0)
    yield "C12", "tones not used by exactly one cluster", np.flatnonzero(unowned | shared).tolist()
    width_hz = cell.tones * cell.tone_hz
    too_wide = [f"{width_hz:g} Hz"] if width_hz > _BLOCK_HZ * (1 + _ROUNDING) else []
    yield "C13", "the tones are wider than one 180 kHz resource block", too_wide
    yield "C16", "tones split between clusters", np.flatnonzero(assignment % 1).tolist()
