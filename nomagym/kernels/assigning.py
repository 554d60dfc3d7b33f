"""Giving tones to clusters, and totalling a finished TTI."""

import math

import numpy as np

from nomagym.arrays import Floats, Ints, Records
from nomagym.kernels.jit import inlined, kernel
from nomagym.kernels.lanes import WIDTH
from nomagym.kernels.layout import Record, Tables, at, occupied, record
from nomagym.kernels.reward import expiring_packets, sent_bits
from nomagym.kernels.trials import collect, offer, offer_truth, solve, solve_truth

TOTALS = record(
    reward=np.float64,
    sum_rate_bps=np.float64,
    missed_urllc=np.int64,
    missed_mmtc=np.int64,
    jain_index=np.float64,
)


@inlined
def copy_value(source: Record, target: Record) -> None:
    """Copy one VALUE record over another."""
    target.reward, target.sum_rate = source.reward, source.sum_rate
    target.penalty, target.shortfall = source.penalty, source.shortfall
    target.missed_urllc, target.missed_mmtc = source.missed_urllc, source.missed_mmtc
    for j in range(len(source.rate)):
        target.rate[j] = source.rate[j]


@kernel
def place(cell: Tables, assignment: Ints) -> None:
    """Set every cluster's tones. A tone given to no cluster with members is wasted."""
    for c in range(occupied(cell.head)):
        cell.clusters[c].held = 0
    for tone, c in enumerate(assignment):
        if 0 <= c < occupied(cell.head):
            cell.held[c, cell.clusters[c].held] = tone
            cell.clusters[c].held += 1


@kernel
def appraise(cell: Tables) -> float:
    """Set every cluster's `now` to what it expects of its tones, and return the total reward."""
    reward = 0.0
    for first in range(0, occupied(cell.head), WIDTH):
        clusters = range(first, min(first + WIDTH, occupied(cell.head)))
        for c in clusters:
            offer(cell, c - first, c, cell.held[c, : cell.clusters[c].held])
        solve(cell)
        for c in clusters:
            collect(cell, c - first, cell.clusters[c].now)
            reward += cell.clusters[c].now.reward
    return reward


@kernel
def try_tone(cell: Tables, tone: int) -> None:
    """Set every cluster's `trial` to what it expects with `tone` added."""
    for first in range(0, occupied(cell.head), WIDTH):
        clusters = range(first, min(first + WIDTH, occupied(cell.head)))
        for c in clusters:
            cell.held[c, cell.clusters[c].held] = tone
            offer(cell, c - first, c, cell.held[c, : cell.clusters[c].held + 1])
        solve(cell)
        for c in clusters:
            collect(cell, c - first, cell.clusters[c].trial)


@inlined
def accept_tone(cluster: Record) -> None:
    """Let a cluster keep the tone of its last `try_tone`."""
    cluster.held += 1
    copy_value(cluster.trial, cluster.now)


@inlined
def delivered_bps(cell: Tables, cluster: Record, member: int) -> float:
    """Return a member's rate `now` in bit/s; with queues, the rate that it has data for."""
    head, rate = cell.head, cluster.now.rate[member]
    if head.tti_s:
        return sent_bits(head, cell.devices[cluster.device[member]].queue, rate) / head.tti_s
    return rate * head.tone_hz


@inlined
def _settle_from(cell: Tables, first: int) -> range:
    clusters = range(first, min(first + WIDTH, occupied(cell.head)))
    for c in clusters:
        offer_truth(cell, c - first, c, cell.held[c, : cell.clusters[c].held])
    solve_truth(cell)
    for c in clusters:
        collect(cell, c - first, cell.clusters[c].now)
    return clusters


@kernel
def settle(cell: Tables) -> None:
    """Set every cluster's `now` to what truly happens on the tones it holds."""
    for first in range(0, occupied(cell.head), WIDTH):
        _settle_from(cell, first)


@inlined
def _lost_packets(cell: Tables, cluster: Record, member: int) -> int:
    queue = cell.devices[cluster.device[member]].queue
    sent = sent_bits(cell.head, queue, cluster.now.rate[member])
    return queue.dropped + math.ceil(expiring_packets(queue, sent))


@kernel
def add_up(cell: Tables, totals: Record) -> None:
    """Total the clusters' `now`. Jain's index is (sum r)^2 / (n sum r^2), or 0 with no rate."""
    reward = rates = squares = 0.0
    urllc = mmtc = 0
    for c in range(occupied(cell.head)):
        cluster = cell.clusters[c]
        reward += cluster.now.reward
        for j in range(cluster.size):
            rate = delivered_bps(cell, cluster, j)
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
def play_assignments(tables: Tables, rows: Ints, assignments: Ints, totals: Records) -> None:
    """Play a whole TTI in each of `rows`."""
    for row in rows:
        cell = at(tables, row, rows[0])
        place(cell, assignments[row])
        settle(cell)
        add_up(cell, totals[row])
        cell.head.tone = cell.head.tones


@kernel
def play_in_detail(
    tables: Tables, assignment: Ints, totals: Records, rate_bps: Floats, share: Floats
) -> None:
    """Play row 0, and also write each device's rate and its budget share on each tone."""
    cell = at(tables, 0, 0)
    place(cell, assignment)
    for first in range(0, occupied(cell.head), WIDTH):
        for c in _settle_from(cell, first):
            cluster = cell.clusters[c]
            for j in range(cluster.size):
                rate_bps[cluster.device[j]] = delivered_bps(cell, cluster, j)
                for i in range(cluster.held):
                    share[cluster.device[j], cell.held[c, i]] = cell.trial_share[i, j, c - first]
    add_up(cell, totals[0])
