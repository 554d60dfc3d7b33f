"""The model's tables and equations, worked out once for a scenario."""

import contextlib
import functools
from statistics import NormalDist
from typing import Any

import numpy as np

from nomagym.arrays import Floats, Ints, Records
from nomagym.engine.simd.jit import inlined
from nomagym.errors import InputError
from nomagym.model import blocks, grants, npusch
from nomagym.nb_iot.layout import FORMAT, LUCK, SETTINGS, TONE_SET, Tables
from nomagym.scenarios.scenario import Scenario
from nomagym.scenarios.sources.placement import Population

RUNGS = 16
_SHAPE = len(npusch.WIDTHS), npusch.MCS_COUNT, len(npusch.UNITS), len(npusch.REPETITIONS)
_ONE_IN_TEN = NormalDist().inv_cdf(0.9)
_KEYS, _SAMPLES = 128, 1024  # of the track that simulated fading is read from
_SAMPLES_PER_CYCLE = 32  # of the Doppler shift; neighbours then have a correlation of 0.99
_tracks: dict[object, Records] = {}  # the last that was made


@inlined
def format_number(width: int, i_mcs: int, i_ru: int, i_rep: int) -> int:
    """Return a format's place in the tables."""
    return ((width * _SHAPE[1] + i_mcs) * _SHAPE[2] + i_ru) * _SHAPE[3] + i_rep


def deadlines_ms(s: Scenario) -> tuple[int, int]:
    """Return URLLC's and mMTC's. A saturated device's packet waits for as long as it must."""
    return (s.ttis + 1,) * 2 if s.saturated else (s.urllc_deadline_ttis, s.mmtc_deadline_ttis)


def tables_of(s: Scenario, population: Population) -> Tables:
    """Return the tables of a scenario."""
    hold_ms, fading = _fading(s, population)
    values = {
        "ttis": s.ttis,
        "tones": s.tones,
        "most": s.max_cluster_size,
        "sic_wait_ms": s.sic_wait_ms,
        "sic_residual": s.sic_residual,
        "pilots": s.pilots or 0,
        "antennas": s.antennas if population.recorded is None else 1,
        "hold_ms": hold_ms,
        "control_ms": s.control_subframes,
        "deadline_ms": deadlines_ms(s)[::-1],
        "penalty": (s.mmtc_penalty, s.urllc_penalty),
        "bit_reward": 1 / (s.tones * s.tone_hz * s.tti_s),
        "energy_price": s.energy_price,
    }
    settings = np.array([tuple(values[name] for name in SETTINGS.names or ())], SETTINGS)
    sets = [
        (tones.start, len(tones), sum(1 << t for t in tones), npusch.WIDTHS.index(len(tones)))
        for tones in grants.tone_sets(s.tone_hz)
    ]
    formats, thresholds, ladders = _formats(s.tone_hz)
    formats = formats.copy()
    needed = blocks.before_estimation(10 ** (formats["needed_db"] / 10), s.pilots)
    formats["needed_db"] = 10 * np.log10(needed)
    return Tables(settings, np.array(sets, TONE_SET), formats, thresholds, ladders, fading)


@functools.cache
def _formats(tone_hz: float) -> tuple[Records, Floats, Ints]:
    formats, thresholds = np.zeros(np.prod(_SHAPE), FORMAT), np.ones((np.prod(_SHAPE), len(LUCK)))
    for number, (width, i_mcs, i_ru, i_rep) in enumerate(np.ndindex(_SHAPE)):
        with contextlib.suppress(InputError):  # there is no such block
            form = npusch.format_of(tones := npusch.WIDTHS[width], i_mcs, i_ru, i_rep)
            length_ms = grants.with_pauses(grants.sent_ms(tone_hz, tones, i_ru, i_rep))
            level = 2 * width + (form.repetitions > grants.MOST_CONTROLLED)
            *thresholds[number], needed = blocks.thresholds(form, [*LUCK, _ONE_IN_TEN])
            sizes = form.block_bits, length_ms, level, 10 * np.log10(needed)
            formats[number] = i_mcs, i_ru, i_rep, *sizes
    ladders = np.full((len(npusch.WIDTHS), npusch.LARGEST_BLOCK_BITS // 8 + 1, RUNGS), -1)
    for width, size in np.ndindex(ladders.shape[:2]):
        holds = (formats["level"] // 2 == width) & (formats["block_bits"] >= max(8 * size, 1))
        rungs = _ladder(formats, np.flatnonzero(holds))
        ladders[width, size, : len(rungs)] = rungs
    return formats, thresholds, ladders


def _ladder(formats: Records, numbers: Ints) -> Ints:
    """Return those formats that need less SINR than any that is as short, the shortest first."""
    numbers = numbers[np.lexsort((formats["needed_db"][numbers], formats["length_ms"][numbers]))]
    least = np.minimum.accumulate(formats["needed_db"][numbers])
    return numbers[np.diff(least, prepend=np.inf) < 0][:RUNGS]


def _fading(s: Scenario, population: Population) -> tuple[int, Records]:
    """Return for how many subframes a sample holds, and the samples as [track, sample, tone].

    A channel file has a track for each of its devices. Simulated fading takes longer to draw than
    all else together, so it is drawn once, as one long track. Each antenna of each device then
    begins at a random place in it.
    """
    if population.recorded is not None:
        gains = population.recorded.all_fading().astype(np.float32)
        return 1, gains.repeat(s.tones // gains.shape[2], axis=2)
    hold_ms, made_from = 1, object()  # a user's function may keep a state
    if not callable(s.fading):
        made_from = s.fading, s.doppler_hz, s.tone_hz
    if s.uses("doppler_hz"):
        hold_ms = max(int(1 / (_SAMPLES_PER_CYCLE * s.tti_s * max(s.doppler_hz, 1e-6))), 1)
    if (track := _tracks.get(made_from)) is None:
        keys: Any = np.random.default_rng(0).bit_generator.random_raw(_KEYS)
        times = np.tile(hold_ms * np.arange(_SAMPLES), _KEYS)
        track = population.true_gains(keys.repeat(_SAMPLES), times)[None].astype(np.float32)
        _tracks.clear()
        _tracks[made_from] = track
    return hold_ms, track
