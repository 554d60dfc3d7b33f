"""Small-scale fading: |Y|^2 for each device and tone, with mean 1.

Fading is a pure function of a device's key and the TTI. Every agent therefore meets the same
channels, and only the devices that have data need to be drawn.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nomagym.arrays import Floats, Ints, Keys
from nomagym.errors import InputError
from nomagym.kernels.jit import allocating, kernel
from nomagym.kernels.maths import log, uniform

_PATHS = 12  # per tap


class FadingRequest(NamedTuple):
    """Asks for one row of gains for each pair of `key` and `tti`."""

    key: Keys  # [row]: a device's random seed, fixed for an episode
    tti: Ints  # [row]: negative where a late estimate reaches back before the episode
    tones: int
    tone_hz: float
    tti_s: float


Fading = Callable[[FadingRequest], Floats]


def rayleigh(request: FadingRequest) -> Floats:
    """The paper's fading: independent on every tone and in every TTI."""
    gains = np.empty((len(request.key), request.tones))
    _exponentials(request.key, request.tti, gains)
    return gains


def flat(request: FadingRequest) -> Floats:
    """No fading."""
    return np.ones((len(request.key), request.tones))


@dataclass(frozen=True)
class TappedDelayLine:
    """Rayleigh taps with Clarke's Doppler spectrum: autocorrelation J0(2 pi doppler_hz t)."""

    delays_ns: tuple[float, ...]
    powers_db: tuple[float, ...]
    doppler_hz: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delays_ns", tuple(self.delays_ns))
        object.__setattr__(self, "powers_db", tuple(self.powers_db))
        if not 0 < len(self.delays_ns) == len(self.powers_db):
            raise InputError("delays_ns and powers_db need one entry for each tap")

    def __call__(self, request: FadingRequest) -> Floats:
        phase = request.tti.astype(float) * (math.tau * self.doppler_hz * request.tti_s)
        return _multipath(request.key, phase, _response(self, request.tones, request.tone_hz))


TAPS = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}


def noisy_estimate(gains: Floats, request: FadingRequest, error: float) -> Floats:
    """Return |sqrt(1 - error) Y + sqrt(error) E|^2, with E complex normal and independent."""
    estimate = np.empty_like(gains)
    _add_noise(request.key, request.tti, gains, error, estimate)
    return estimate


@kernel
def _exponentials(keys: Keys, ttis: Ints, gains: Floats) -> None:
    tones = gains.shape[1]
    for row in range(len(keys)):
        key, first = keys[row], ttis[row] * tones
        for tone in range(tones):
            gains[row, tone] = -log(uniform(key, first + tone))


@functools.lru_cache(16)
def _response(taps: TappedDelayLine, tones: int, tone_hz: float) -> Any:
    """Return each tap's complex response on each tone, scaled to a total power of 1."""
    power = 10 ** (np.array(taps.powers_db) / 10)
    turns = np.outer(taps.delays_ns, np.arange(tones)) * 1e-9 * tone_hz
    return np.sqrt(power / power.sum())[:, None] * np.exp(-2j * np.pi * turns)


@allocating
def _multipath(keys: Keys, doppler_phase: Floats, response: Any) -> Floats:
    """Each tap is a sum of paths with normal amplitudes, arriving from evenly spread angles."""
    taps, tones = response.shape
    gains = np.empty((len(keys), tones))
    channel = np.empty(tones, np.complex128)
    for row, key in enumerate(keys):
        channel[:] = 0
        for tap in range(taps):
            amplitude = 0j
            for path in range(_PATHS):
                draw = 3 * (tap * _PATHS + path)
                size = math.sqrt(-log(uniform(key, draw)) / _PATHS)
                arrival = math.pi * (path + uniform(key, draw + 1)) / _PATHS
                phase = math.tau * uniform(key, draw + 2) + doppler_phase[row] * math.cos(arrival)
                amplitude += size * complex(math.cos(phase), math.sin(phase))
            for tone in range(tones):
                channel[tone] += amplitude * response[tap, tone]
        for tone in range(tones):
            gains[row, tone] = channel[tone].real ** 2 + channel[tone].imag ** 2
    return gains


@kernel
def _add_noise(keys: Keys, ttis: Ints, gains: Floats, error: float, estimate: Floats) -> None:
    tones = gains.shape[1]
    for row in range(len(keys)):
        key = ~keys[row]  # a stream apart from the fading's
        for tone in range(tones):
            draw = 2 * (ttis[row] * tones + tone)
            size, angle = math.sqrt(-error * log(uniform(key, draw))), uniform(key, draw + 1)
            along = math.sqrt((1 - error) * gains[row, tone]) + size * math.cos(math.tau * angle)
            estimate[row, tone] = along**2 + (size * math.sin(math.tau * angle)) ** 2
