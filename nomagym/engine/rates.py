"""`nomagym.model.rates`, with one cluster on one set of tones in each lane."""

from nomagym.arrays import Floats
from nomagym.engine.layout import Record
from nomagym.engine.simd.jit import inlined, spliced
from nomagym.engine.simd.lanes import (
    Lanes,
    anywhere,
    broadcast,
    greater,
    lesser,
    load,
    root,
    store,
    where,
)
from nomagym.engine.simd.maths import LN2, log1p


@inlined
def _backoff(head: Record, trials: Record, j: int) -> Lanes:
    return where(load(trials.urllc) > j, head.urllc_backoff, head.mmtc_backoff)


@inlined
def safe_target(head: Record, trials: Record, j: int, tones: Lanes) -> Lanes:
    """Return the Shannon rate that meets member j's target on so many tones."""
    target = load(trials.target[j])
    if not head.short_packets:
        return target
    return where(target > 0.0, target + _backoff(head, trials, j) * root(2.0 * tones) / LN2, 0.0)


@spliced
def sic_rates(head: Record, trials: Record, snr: Floats, share: Floats, heard: Floats) -> None:
    """Set `trials.rate`: each member's `link_rate`, with every SINR times `trials.derating`.

        SINR_j = r_j / (1 + sum of r after j + sic_residual x sum of r before j),  r = share x snr

    The product of the (1 + SINR) is kept, less 1, so that one logarithm serves many tones.
    """
    tones, residual, max_sinr = load(trials.tones), head.sic_residual, head.max_sinr
    derating, short_packets = trials.derating, head.short_packets
    for i in range(len(snr)):
        store(heard[i], broadcast(1.0))
    for j in range(snr.shape[1] - 1, -1, -1):
        growth = nats = dispersion = broadcast(0.0)
        for i in range(len(snr)):
            received, noise = load(share[i, j]) * load(snr[i, j]), load(heard[i])
            store(heard[i], noise + received)
            for earlier in range(j if residual else 0):
                noise += residual * load(share[i, earlier]) * load(snr[i, earlier])
            sinr = where(tones > i, lesser(received * derating / noise, max_sinr), 0.0)
            growth += sinr * (1.0 + growth)
            if short_packets:
                dispersion += 2.0 * sinr / (1.0 + sinr)
            if anywhere(growth > 1e200):
                nats += where(growth > 1e200, log1p(growth), 0.0)
                growth = where(growth > 1e200, 0.0, growth)
        nats += log1p(growth)
        if short_packets:
            nats = greater(nats - _backoff(head, trials, j) * root(dispersion), 0.0)
        store(trials.rate[j], nats * (1.0 / LN2))
