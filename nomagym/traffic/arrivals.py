"""Traffic models.

A model is called once per episode, with each device's type and the episode's length in seconds.
It returns two arrays with an entry for each packet: when it arrives, and at which device.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagym.arrays import Bools, Floats, Ints

Arrivals = Callable[[np.random.Generator, Bools, float], tuple[Floats, Ints]]


@dataclass(frozen=True)
class Periodic:
    """Every mMTC device reports once per period, at a random phase of its own."""

    period_s: float

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        devices = np.flatnonzero(~urllc)
        periods = np.arange(np.ceil(duration_s / self.period_s))
        time_s = (periods[:, None] + rng.random(len(devices))) * self.period_s
        return time_s.ravel(), np.tile(devices, len(periods))


@dataclass(frozen=True)
class Poisson:
    """Every device sends packets at independent random times."""

    urllc_per_s: float
    mmtc_per_s: float

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        counts = rng.poisson(np.where(urllc, self.urllc_per_s, self.mmtc_per_s) * duration_s)
        return rng.random(counts.sum()) * duration_s, np.repeat(np.arange(len(urllc)), counts)


@dataclass(frozen=True)
class Alarm:
    """Once per period, a random `fraction` of all devices each send a packet within `spread_s`."""

    period_s: float
    fraction: float
    spread_s: float

    def __call__(
        self, rng: np.random.Generator, urllc: Bools, duration_s: float
    ) -> tuple[Floats, Ints]:
        periods = np.arange(np.ceil(duration_s / self.period_s))
        start_s = (periods + rng.random()) * self.period_s
        alarm, device = np.nonzero(rng.random((len(start_s), len(urllc))) < self.fraction)
        return start_s[alarm] + rng.random(len(alarm)) * self.spread_s, device
