"""What `NomaPower-v0` shows of the cluster whose powers are set next, and the steps through a TTI.

The observation is `MEMBER_COLUMNS` for each of the K seats, in decoding order, and then
`CLUSTER_COLUMNS`. docs/tasks/power.md defines them.
"""

import math

import numpy as np

from nomagym.arrays import Floats, Floats32, Ints
from nomagym.engine.assigning import hold, labelled
from nomagym.engine.layout import Directory, Tables, at
from nomagym.engine.simd.jit import inlined, kernel
from nomagym.engine.simd.maths import log
from nomagym.engine.trials import offer_truth, solve_truth
from nomagym.observations.raw import (
    QUEUE_COLUMNS,
    SNR_FLOOR,
    scaled_log_rate,
    scaled_rate,
    write_queue,
)
from nomagym.observations.scaling import clipped, ttis_left

MEMBER_COLUMNS = ("present", "urllc", "target", "log_target", "mean_snr", "geometric_snr")
CLUSTER_COLUMNS = ("log_tones", "clusters_left", "ttis_left")
_PER_25_DB = 10 / math.log(10) / 25  # times ln(SNR) is what the observation shows
_FIRST_QUEUE, _OF_THE_CLUSTER = len(MEMBER_COLUMNS), len(CLUSTER_COLUMNS)


def columns(size: int, queues: bool) -> tuple[str, ...]:
    """Return the names of the columns for K = `size`, such as `urllc_0` for the first seat's."""
    member = MEMBER_COLUMNS + QUEUE_COLUMNS if queues else MEMBER_COLUMNS
    return (*(f"{name}_{seat}" for seat in range(size) for name in member), *CLUSTER_COLUMNS)


@inlined
def _show_next(cell: Tables, first: int, observation: Floats32) -> int:
    """Observe the first cluster from `first` on that holds tones, and return it; or else -1."""
    head, chosen, left = cell.head, -1, 0
    for c in range(head.occupied - 1, first - 1, -1):
        if cell.clusters[c].held:
            chosen, left = c, left + 1
    for i in range(len(observation)):
        observation[i] = 0.0
    observation[-1] = ttis_left(head)
    if chosen < 0:
        return chosen
    cluster = cell.clusters[chosen]
    width = (len(observation) - _OF_THE_CLUSTER) // cell.snr.shape[2]
    for j in range(cluster.size):
        total = logs = 0.0
        for i in range(cluster.held):
            snr = cell.snr[chosen, cell.held[chosen, i], j] / head.margin + SNR_FLOOR
            total, logs = total + snr, logs + log(snr)
        row = observation[j * width :]
        row[0], row[1], row[2] = 1.0, j < cluster.urllc, scaled_rate(cluster.target[j])
        row[3] = scaled_log_rate(cluster.target[j])
        row[4] = clipped(_PER_25_DB * log(total / cluster.held))
        row[5] = clipped(_PER_25_DB * logs / cluster.held)
        if width > _FIRST_QUEUE:
            write_queue(head, cell.devices[cluster.device[j]].queue, row[_FIRST_QUEUE:])
    observation[-3] = 0.5 * log(np.float64(cluster.held))
    observation[-2] = (left - 1) / head.clusters
    return chosen


@kernel
def begin(directory: Directory, rows: Ints, turn: Ints, observations: Floats32) -> None:
    """After `begin_ttis`, give out the tones in `holder`, and observe the first cluster with any.

    Those without tones get no step, so what they lose is left for the first step to pay.
    """
    for row in rows:
        cell = at(directory, row, row)
        cell.head.tone, cell.head.unpaid = cell.head.tones, 0.0
        for tone in range(cell.head.tones):
            hold(cell, labelled(cell, cell.holder[tone]), tone)
        for c in range(cell.head.occupied):
            cell.head.unpaid += 0.0 if cell.clusters[c].held else cell.clusters[c].earned
        for i in range(len(cell.devices)):
            cell.devices[i].given_share = 0.0
        turn[row] = _show_next(cell, 0, observations[row])


@kernel
def play_clusters(
    directory: Directory,
    rows: Ints,
    shares: Floats,
    turn: Ints,
    rewards: Floats,
    observations: Floats32,
) -> None:
    """Give `shares[i, member]` to the i-th row's cluster, pay its reward, and observe the next."""
    for i, row in enumerate(rows):
        cell, c = at(directory, row, rows[0]), turn[row]
        rewards[row], cell.head.unpaid = cell.head.unpaid, 0.0
        if c >= 0:
            cluster = cell.clusters[c]
            for j in range(cluster.size):
                cell.devices[cluster.device[j]].given_share = shares[i, j]
            offer_truth(cell, 0, c, cell.held[c, : cluster.held])
            solve_truth(cell)
            rewards[row] += cell.trials.reward[0]
            turn[row] = _show_next(cell, c + 1, observations[row])
