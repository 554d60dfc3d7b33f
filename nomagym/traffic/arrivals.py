"""Traffic models.

A model is called once per episode, with each device's type and the episode's length in seconds.
It returns two arrays with an entry for each packet: when it arrives, and at which device.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagym.arrays import Bools, Floats, Ints, check_fields
from nomagym.limits import check_packets

Arrivals = Callable[[np.random.Generator, Bools, float], tuple[Floats, Ints]]
_LEEWAY = 2  # a model is asked for one TTI more than the episode, which the scenario has checked
_POSITIVE, _NOT_NEGATIVE = (1e-300, 1e308), (0, 1e308)


@dataclass(frozen=True)
class Periodic:
    """Every mMTC device reports once per period, at a random phase of its own."""

    period_s: float

    def __post_init__(self) -> None:
        check_fields(self, period_s=_POSITIVE)

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        devices = np.flatnonzero(~urllc)
        periods = _periods(self.period_s, duration_s, len(urllc))
        time_s = (periods[:, None] + rng.random(len(devices))) * self.period_s
        return time_s.ravel(), np.tile(devices, len(periods))


@dataclass(frozen=True)
class Poisson:
    """Every device sends packets at independent random times."""

    urllc_per_s: float
    mmtc_per_s: float

    def __post_init__(self) -> None:
        check_fields(self, urllc_per_s=_NOT_NEGATIVE, mmtc_per_s=_NOT_NEGATIVE)

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        expected = np.where(urllc, float(self.urllc_per_s), float(self.mmtc_per_s)) * duration_s
        check_packets(expected.sum() / _LEEWAY)
        counts = rng.poisson(expected)
        return rng.random(counts.sum()) * duration_s, np.repeat(np.arange(len(urllc)), counts)


@dataclass(frozen=True)
class Alarm:
    """Once per period, a random `fraction` of all devices each send a packet within `spread_s`."""

    period_s: float
    fraction: float
    spread_s: float

    def __post_init__(self) -> None:
        check_fields(self, period_s=_POSITIVE, fraction=_NOT_NEGATIVE, spread_s=_NOT_NEGATIVE)

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        periods = _periods(self.period_s, duration_s, len(urllc))
        start_s = (periods + rng.random()) * self.period_s
        alarm, device = np.nonzero(rng.random((len(start_s), len(urllc))) < self.fraction)
        return start_s[alarm] + rng.random(len(alarm)) * self.spread_s, device


def _periods(period_s: float, duration_s: float, devices: int) -> Floats:
    check_packets(devices * duration_s / period_s / _LEEWAY)
    return np.arange(np.ceil(duration_s / period_s), dtype=float)
