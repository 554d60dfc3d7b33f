"""A cell: one TTI's scheduling problem."""

import copy
import functools
import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nomagym.arrays import Bools, Floats, Ints, checked_floats, frozen, shape_of
from nomagym.board import Board
from nomagym.errors import InputError
from nomagym.limits import MAX_SNR, MAX_TARGET_BPS, check_size
from nomagym.rules import Rules

_PAPER_RULES = Rules()


@dataclass(frozen=True, eq=False)
class Queues:
    """What each device of a cell has waiting, in a scenario with traffic. Arrays are [device]."""

    tti_s: float
    backlog_bits: Ints
    due_bits: Ints  # the part of the backlog that expires when this TTI ends
    packet_bits: Ints
    dropped: Ints  # packets that found the queue full as this TTI began
    ttis_left: Ints  # for the oldest packet, counting this TTI
    average_bps: Floats  # delivered rate, averaged over about the last 50 TTIs


class Cell:
    """One TTI's problem. Its arrays are read-only copies of the arguments.

    Args:
        snr: [device, tone], linear, with the device's whole budget on that one tone. This is
            what the scheduler and the power rule know.
        target_bps: [device].
        urllc: [device], true for URLLC and false for mMTC.
        tone_hz: the width of a tone.
        max_cluster_size: K. 1 is orthogonal access.
        cluster_count: by default ceil(devices / K).
        budget_dbm: one value, or [device]. Devices are ranked by gain, which is SNR over budget.
        true_snr: [device, tone], where `snr` is only an estimate. It is for scoring alone.
        rules: the power rule, impairments and penalties; by default the paper's.
        names: a label for each device; by default its index.
        position_m: [device, 2], for pictures.
        queues: set by scenarios with traffic.
    """

    def __init__(
        self,
        snr: ArrayLike,
        target_bps: ArrayLike,
        urllc: ArrayLike,
        tone_hz: float = 3750.0,
        max_cluster_size: int = 4,
        *,
        cluster_count: int | None = None,
        budget_dbm: ArrayLike = 23.0,
        true_snr: ArrayLike | None = None,
        rules: Rules = _PAPER_RULES,
        names: list[str] | None = None,
        position_m: ArrayLike | None = None,
        queues: Queues | None = None,
    ) -> None:
        shape = shape_of("snr", snr)
        if len(shape) != 2:
            raise InputError(f"snr has shape {shape}; expected (devices, tones)")
        self.devices, self.tones = shape
        self.max_cluster_size = _whole("max_cluster_size", max_cluster_size)
        if cluster_count is None:
            cluster_count = -(-self.devices // max(self.max_cluster_size, 1))
        self.cluster_count = _whole("cluster_count", cluster_count)
        check_size(self.devices, self.tones, self.cluster_count, self.max_cluster_size)

        each = (self.devices,)
        self.snr = checked_floats("snr", snr, shape, 0, MAX_SNR)
        self.target_bps = checked_floats("target_bps", target_bps, each, 0, MAX_TARGET_BPS)
        self.urllc = _flags("urllc", urllc, each)
        self.tone_hz = float(checked_floats("tone_hz", tone_hz, (), 1, 1e9))
        if shape_of("budget_dbm", budget_dbm) == ():
            budget_dbm = np.full(each, budget_dbm)
        self.budget_dbm = checked_floats("budget_dbm", budget_dbm, each, -60, 60)
        self.true_snr = _optional("true_snr", true_snr, shape, 0, MAX_SNR)
        self.position_m = _optional("position_m", position_m, (*each, 2), -1e9, 1e9)
        self.names = [str(name) for name in (range(self.devices) if names is None else names)]
        if len(self.names) != self.devices:
            raise InputError(f"names has {len(self.names)} entries; expected {self.devices}")
        if not isinstance(rules, Rules):
            raise InputError(f"rules is {rules!r}; expected a nomagym.Rules")
        self.rules = rules
        self.queues = queues

    @functools.cached_property
    def clusters(self) -> list[list[int]]:
        """Each cluster's device indices, in decoding order."""
        return Board.of([self], _PAPER_RULES).members(0)

    @property
    def occupied(self) -> int:
        """How many clusters have members. They are the first ones."""
        return min(self.cluster_count, self.devices)

    def with_rules(self, rules: Rules | None = None, /, **changes: Any) -> Self:
        """Return the same cell under other rules, as in `cell.with_rules(power="equal")`."""
        cell = copy.copy(self)
        cell.rules = (rules or self.rules).replace(**changes) if changes else rules or self.rules
        return cell

    def __repr__(self) -> str:
        return f"<Cell: {self.devices} devices, {self.cluster_count} clusters, {self.tones} tones>"


def _whole(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} is {value!r}; expected a whole number")
    return int(value)


def _flags(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Bools:
    array = checked_floats(name, values, shape, 0, 1)
    if (array % 1).any():
        raise InputError(f"{name} holds a fraction; expected true or false for each device")
    return frozen(array.astype(bool))


def _optional(
    name: str, values: ArrayLike | None, shape: tuple[int, ...], low: float, high: float
) -> Floats | None:
    return None if values is None else checked_floats(name, values, shape, low, high)
