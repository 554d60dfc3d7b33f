"""The bound that holds at any size and under any power rule: the uplink's sum capacity."""

import numpy as np

from nomagym import Cell
from nomagym.arrays import Floats
from nomagym.kernels.layout import SATISFIED

_ROUNDS = 150
_WORK = 3e8  # rounds x devices x tones, at most


def capacity_bound(cell: Cell) -> float:
    """Return the most rate that any powers give, less the penalties that none avoid."""
    rules, weights = (
        cell.rules,
        np.where(cell.urllc, cell.rules.urllc_penalty, cell.rules.mmtc_penalty),
    )
    most_per_tone = rules.max_bps_per_hz or np.inf
    alone = np.minimum(_alone(cell.snr), most_per_tone * cell.tones)  # each device's own ceiling
    rate = min(_sum_capacity(cell.snr), most_per_tone * cell.tones * cell.max_cluster_size)
    if (queues := cell.queues) is None:
        target = cell.target_bps / cell.tone_hz
        missing = np.where(alone < SATISFIED * target, 1 - alone / np.maximum(target, 1e-300), 0)
        lost = np.zeros(cell.devices, np.int64)
    else:
        bits_per_rate = cell.tone_hz * queues.tti_s
        sent = np.minimum(alone * bits_per_rate / SATISFIED, queues.backlog_bits)
        rate = min(rate / SATISFIED, sent.sum() / bits_per_rate)
        missing, lost = np.maximum(queues.due_bits - sent, 0) / queues.packet_bits, queues.dropped
    misses = lost + (missing if rules.penalty == "shortfall" else np.ceil(missing))
    return float(rate / cell.tones - weights @ misses)


def _surplus(snr_over_price: Floats) -> Floats:
    """Return the largest log(1 + p snr) - price p over p >= 0."""
    ratio = np.maximum(snr_over_price, 1)
    return np.log(ratio) - 1 + 1 / ratio


def _alone(snr: Floats) -> Floats:
    """Return each device's water-filling rate with every tone to itself, from above."""
    low, high = np.zeros(len(snr)), np.minimum(snr.max(axis=1), snr.shape[1]) + 1e-100
    with np.errstate(divide="ignore"):
        floors = 1 / snr
    for _ in range(40):  # any price of power gives a bound; bisect towards the best
        price = (low + high) / 2
        overspent = np.maximum(1 / price[:, None] - floors, 0).sum(axis=1) > 1
        low, high = np.where(overspent, price, low), np.where(overspent, high, price)
    return (_surplus(snr / high[:, None]).sum(axis=1) + high) / np.log(2)


def _sum_capacity(snr: Floats) -> float:
    """Price each device's power; a tone then buys only the best SNR for its price."""
    devices, tones = snr.shape
    price = np.minimum(snr.max(axis=1), max(tones / devices, 1)) + 1e-300
    least = np.inf
    for done in range(int(min(_ROUNDS, _WORK / snr.size))):
        ratios = snr / price[:, None]
        best, ratio = ratios.argmax(axis=0), np.maximum(ratios.max(axis=0), 1)
        least = min(least, _surplus(ratio).sum() + price.sum())
        spent = np.bincount(best, 1 - 1 / ratio, devices)
        price = np.maximum(price * np.clip(spent / price, 0.2, 5) ** (2 / (done + 4)), 1e-300)
    return float(least / np.log(2))
