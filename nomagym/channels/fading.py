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

from nomagym.arrays import Floats, Ints, Keys, checked_floats, shape_of, whole
from nomagym.engine.simd.jit import allocating, kernel
from nomagym.engine.simd.maths import log, uniform
from nomagym.errors import InputError
from nomagym.limits import MAX_BATCH_CHANNELS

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
    _exponentials(request.key, request.tti.reshape(len(gains)), gains, gains.reshape(-1))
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
        taps = shape_of("delays_ns", self.delays_ns)
        if len(taps) != 1 or not taps[0] or taps != shape_of("powers_db", self.powers_db):
            raise InputError("delays_ns and powers_db need one entry for each tap")
        for name, most in (("delays_ns", 1e12), ("powers_db", 1e3)):
            values = checked_floats(name, getattr(self, name), taps, -most, most)
            object.__setattr__(self, name, tuple(values.tolist()))
        doppler_hz = checked_floats("doppler_hz", self.doppler_hz, (), -1e9, 1e9)
        object.__setattr__(self, "doppler_hz", float(doppler_hz))

    def __call__(self, request: FadingRequest) -> Floats:
        key, tti, gains = _unpacked(request)
        tone_hz = float(checked_floats("request.tone_hz", request.tone_hz, (), 0, 1e12))
        tti_s = float(checked_floats("request.tti_s", request.tti_s, (), 0, 1e12))
        phase = tti.astype(float) * (math.tau * self.doppler_hz * tti_s)
        _multipath(key, phase, _response(self, gains.shape[1], tone_hz), gains)
        return gains


TAPS = {
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}


def noisy_estimate(gains: Floats, request: FadingRequest, error: float) -> Floats:
    """Return |sqrt(1 - error) Y + sqrt(error) E|^2, with E complex normal and independent."""
    key, tti, estimate = _unpacked(request)
    _add_noise(key, tti, gains.reshape(estimate.shape), error, estimate)
    return estimate


def _unpacked(request: FadingRequest) -> tuple[Keys, Ints, Floats]:
    """Return a request's keys and TTIs as the kernels rely on them, and room for its gains."""
    if not isinstance(request, FadingRequest):
        raise InputError(f"request is a {type(request).__name__}; expected a FadingRequest")
    rows, tones = shape_of("request.key", request.key), whole("request.tones", request.tones, 1)
    if len(rows) != 1 or shape_of("request.tti", request.tti) != rows:
        raise InputError(
            f"request.key has shape {rows} and request.tti {np.shape(request.tti)}; "
            "expected one entry of each for every row"
        )
    if max(rows[0], 1) * tones > MAX_BATCH_CHANNELS:
        raise InputError(f"the request is for over {MAX_BATCH_CHANNELS:,} gains")
    key, tti = np.asarray(request.key), np.asarray(request.tti)
    if key.dtype.kind not in "iu":
        raise InputError(f"request.key has type {key.dtype}; expected whole numbers")
    if tti.dtype != np.int64:  # a tapped delay line can be asked about the time between TTIs
        tti = checked_floats("request.tti", tti, rows, -1e18, 1e18)  # type: ignore[assignment]
    return key.astype(np.uint64, copy=False), tti, np.empty((rows[0], tones))


@kernel
def _exponentials(keys: Keys, ttis: Ints, gains: Floats, flat: Floats) -> None:
    tones = gains.shape[1]
    for row in range(len(keys)):
        key, first = keys[row], ttis[row] * tones
        for tone in range(tones):
            gains[row, tone] = uniform(key, first + tone)
    for i in range(len(flat)):  # in one long loop, which vectorises however few the tones
        flat[i] = -log(flat[i])


@functools.lru_cache(16)
def _response(taps: TappedDelayLine, tones: int, tone_hz: float) -> Any:
    """Return each tap's complex response on each tone, scaled to a total power of 1."""
    power = 10 ** (np.array(taps.powers_db) / 10)
    turns = np.outer(taps.delays_ns, np.arange(tones)) * 1e-9 * tone_hz
    return np.sqrt(power / power.sum())[:, None] * np.exp(-2j * np.pi * turns)


@allocating
def _multipath(keys: Keys, doppler_phase: Floats, response: Any, gains: Floats) -> None:
    """Each tap is a sum of paths with normal amplitudes, arriving from evenly spread angles."""
    taps, tones = response.shape
    channel = np.empty(tones, np.complex128)
    for row, key in enumerate(keys):
        for tone in range(tones):
            channel[tone] = 0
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
