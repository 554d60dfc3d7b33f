"""`nomagym.model.power.convex`, with one cluster on one set of tones in each lane."""

import math

import numpy as np

from nomagym.arrays import Floats
from nomagym.engine.layout import Record
from nomagym.engine.rates import safe_target
from nomagym.engine.simd.jit import inlined, spliced
from nomagym.engine.simd.lanes import (
    Lanes,
    anywhere,
    broadcast,
    greater,
    lesser,
    load,
    store,
    where,
)
from nomagym.engine.simd.maths import LN2, exp2, exp2m1, log
from nomagym.limits import MAX_CLUSTER_SIZE
from nomagym.model.power.convex import SLACK

_TINY = 1e-150  # an SNR below this counts as zero; two of them still multiply without underflow


def _preference(size: int) -> list[int]:
    """List the sets of members to turn away (bit j for member j): fewest, then latest, first."""
    order = sorted(range(2**size), key=lambda s: (s.bit_count(), [s >> j & 1 for j in range(size)]))
    return order + [0] * (2**MAX_CLUSTER_SIZE - len(order))


_TURNED_AWAY = np.array([_preference(size) for size in range(MAX_CLUSTER_SIZE + 1)], np.uint8)


@inlined
def _coefficients(head: Record, trials: Record, snr: Floats) -> None:
    """Set cap = AM / n and g = margin (2^(target / n) - 1) AM / GM, infinite if GM = 0."""
    tones = load(trials.tones)
    per_tone = 1.0 / greater(tones, 1.0)
    for j in range(snr.shape[1]):
        total, weakest = broadcast(0.0), broadcast(1.0)
        product, nats = broadcast(1.0), broadcast(0.0)
        for i in range(len(snr)):  # one logarithm serves many tones
            gain = load(snr[i, j])
            total += where(tones > i, gain, 0.0)
            gain = where(tones > i, gain, 1.0)
            weakest = lesser(weakest, gain)
            product *= greater(gain, _TINY)
            extreme = (product < _TINY) | (product > 1.0 / _TINY)
            if anywhere(extreme):
                nats += where(extreme, log(product), 0.0)
                product = where(extreme, 1.0, product)
        mean, target = total * per_tone, safe_target(head, trials, j, tones)
        g = exp2m1(target * per_tone) * (SLACK * head.margin)
        if len(snr) > 1:
            g *= where(tones > 1.0, mean * exp2((nats + log(product)) * per_tone * (-1 / LN2)), 1.0)
        store(trials.cap[j], mean * per_tone)
        store(trials.g[j], where(target > 0.0, where(weakest > _TINY, g, math.inf), 0.0))


@inlined
def _urllc_room(trials: Record, size: int) -> Lanes:
    """Return the most that the mMTC members may add up to.

    URLLC powers are fixed, so each URLLC member that is feasible with the mMTC members silent is
    admitted.
    """
    room, later = broadcast(math.inf), broadcast(0.0)
    for j in range(size - 1, -1, -1):
        urllc = load(trials.urllc) > j
        if anywhere(urllc):
            cap, g = load(trials.cap[j]), load(trials.g[j])
            bearable = cap / g - 1.0 - later
            room = where(urllc & (g > 0.0) & (bearable >= 0.0), lesser(room, bearable), room)
            later += where(urllc, cap, 0.0)
    return room


@inlined
def _admit(trials: Record, size: int, room: Lanes) -> None:
    """Find the preferred feasible set of mMTC members, and zero the `g` of all others."""
    candidates = 0
    for j in range(size):
        g = load(trials.g[j])
        g = where((load(trials.urllc) <= j) & (g <= lesser(load(trials.cap[j]), room)), g, 0.0)
        store(trials.g[j], g)
        candidates |= anywhere(g > 0.0) << j
    pending = load(trials.tones) > 0.0
    for away in _TURNED_AWAY[size]:
        if away & ~candidates:
            continue
        feasible, least = pending, broadcast(0.0)
        for j in range(size - 1, -1, -1):
            need = load(trials.g[j]) * (1 - (away >> j & 1)) * (1.0 + least)
            feasible = feasible & (need <= load(trials.cap[j]))
            least += need
        feasible = feasible & (least <= room)
        for j in range(size):
            store(trials.g[j], load(trials.g[j]) * where(feasible, 1 - (away >> j & 1), 1.0))
        pending = pending & ~feasible
        if not anywhere(pending):
            return


@spliced
def convex_shares(head: Record, trials: Record, snr: Floats) -> None:
    """Set `trials.used`: the share of each member's budget that it spreads over the tones."""
    size = snr.shape[1]
    _coefficients(head, trials, snr)
    room = _urllc_room(trials, size)
    _admit(trials, size, room)
    least = broadcast(0.0)
    for j in range(size - 1, -1, -1):  # the least that the members after j must add up to
        store(trials.later[j], least)
        least += load(trials.g[j]) * (1.0 + least)
    for j in range(size):  # as much as the earlier members allow
        mmtc, later = load(trials.urllc) <= j, load(trials.later[j])
        cap, g = load(trials.cap[j]), load(trials.g[j])
        # Each greater() keeps a small value from being lost in the difference of two large ones.
        x = lesser(greater(room - later, g * (1.0 + later)), cap)
        left = where(x < cap, later, room - x)
        room = where(mmtc, greater(where(g > 0.0, lesser(left, x / g - 1.0), left), later), room)
        store(trials.used[j], where(mmtc & (x < cap), x / cap, 1.0))
