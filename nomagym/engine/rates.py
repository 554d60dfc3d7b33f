"""`nomagym.model.rates`, with one cluster on one set of tones in each lane."""

from nomagym.arrays import Floats
from nomagym.engine.layout import Record
from nomagym.engine.simd.jit import spliced
from nomagym.engine.simd.lanes import anywhere, broadcast, lesser, load, store, where
from nomagym.engine.simd.maths import LN2, log1p


@spliced
def sic_rates(head: Record, trials: Record, snr: Floats, share: Floats, heard: Floats) -> None:
    """Set `trials.rate`: each member's sum over the tones of log2(1 + SINR).

        SINR_j = r_j / (1 + sum of r after j + sic_residual x sum of r before j),  r = share x snr

    The product of the (1 + SINR) is kept, less 1, so that one logarithm serves many tones.
    """
    tones, residual, max_sinr = load(trials.tones), head.sic_residual, head.max_sinr
    for i in range(len(snr)):
        store(heard[i], broadcast(1.0))
    for j in range(snr.shape[1] - 1, -1, -1):
        growth, nats = broadcast(0.0), broadcast(0.0)
        for i in range(len(snr)):
            received, noise = load(share[i, j]) * load(snr[i, j]), load(heard[i])
            store(heard[i], noise + received)
            for earlier in range(j if residual else 0):
                noise += residual * load(share[i, earlier]) * load(snr[i, earlier])
            growth += where(tones > i, lesser(received / noise, max_sinr), 0.0) * (1.0 + growth)
            if anywhere(growth > 1e200):
                nats += where(growth > 1e200, log1p(growth), 0.0)
                growth = where(growth > 1e200, 0.0, growth)
        store(trials.rate[j], (nats + log1p(growth)) * (1.0 / LN2))
