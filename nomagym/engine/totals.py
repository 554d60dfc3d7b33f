"""Playing a whole assignment on the true channel, and totalling the TTI."""

import math

import numpy as np

from nomagym.arrays import Floats, Ints, Records
from nomagym.engine.assigning import hold, labelled
from nomagym.engine.layout import Directory, Record, Tables, at, record
from nomagym.engine.reward import delivered_bps, expiring_packets, sent_bits
from nomagym.engine.simd.jit import kernel, spliced
from nomagym.engine.simd.lanes import WIDTH
from nomagym.engine.trials import collect, offer_truth, solve_truth

TOTALS = record(
    reward=np.float64,
    sum_rate_bps=np.float64,
    missed_urllc=np.int64,
    missed_mmtc=np.int64,
    jain_index=np.float64,
)


@spliced
def _settle(cell: Tables, share: Floats) -> None:
    """Set every cluster's `now` to what truly happens; and `share`, unless it has no rows."""
    for first in range(0, cell.head.occupied, WIDTH):
        last = min(first + WIDTH, cell.head.occupied)
        for c in range(first, last):
            offer_truth(cell, c - first, c, cell.held[c, : cell.clusters[c].held])
        solve_truth(cell)
        for c in range(first, last):
            cluster = cell.clusters[c]
            collect(cell, c - first, cluster.now)
            for j in range(cluster.size if len(share) else 0):
                for i in range(cluster.held):
                    share[cluster.device[j], cell.held[c, i]] = cell.trial_share[i, j, c - first]


@spliced
def _lost_packets(cell: Tables, cluster: Record, member: int) -> int:
    queue = cell.devices[cluster.device[member]].queue
    sent = sent_bits(cell.head, queue, cluster.now.rate[member])
    return queue.dropped + math.ceil(expiring_packets(queue, sent))


@spliced
def _add_up(cell: Tables, totals: Record, rate_bps: Floats) -> None:
    """Total the clusters' `now`. Jain's index is (sum r)^2 / (n sum r^2), or 0 with no rate."""
    reward = rates = squares = 0.0
    urllc = mmtc = 0
    for c in range(cell.head.occupied):
        cluster = cell.clusters[c]
        reward += cluster.now.reward
        for j in range(cluster.size):
            rate = delivered_bps(cell, cluster.device[j], cluster.now.rate[j])
            if len(rate_bps):
                rate_bps[cluster.device[j]] = rate
            rates += rate
            squares += rate * rate
            if cell.head.tti_s and j < cluster.urllc:
                urllc += _lost_packets(cell, cluster, j)
            elif cell.head.tti_s:
                mmtc += _lost_packets(cell, cluster, j)
        if not cell.head.tti_s:
            urllc += int(cluster.now.missed_urllc)
            mmtc += int(cluster.now.missed_mmtc)
    totals.reward, totals.sum_rate_bps = reward, rates
    totals.missed_urllc, totals.missed_mmtc = urllc, mmtc
    totals.jain_index = rates * rates / (cell.head.devices * squares) if squares else 0.0


@kernel
def play_holders(
    directory: Directory, rows: Ints, totals: Records, rate_bps: Floats, share: Floats
) -> None:
    """Play the assignment in each row's `holder`.

    For one row, also write `rate_bps[device]` and `share[device, tone]`; else they are empty.
    """
    for row in rows:
        cell = at(directory, row, rows[0])
        for c in range(cell.head.occupied):
            cell.clusters[c].held = 0
        for tone in range(cell.head.tones):
            hold(cell, labelled(cell, cell.holder[tone]), tone)
        _settle(cell, share)
        _add_up(cell, totals[row], rate_bps)
