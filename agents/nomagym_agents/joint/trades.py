"""The steps of a search over clusters and tones: two clusters trade devices, tones or both.

A trade is six numbers: clusters a and b, the device that a gives and the one that it gets, and the
tone that a gives and the one that it gets. -1 stands for none. Trade i takes lanes 2i and 2i + 1.
"""

from typing import NamedTuple

import numpy as np

from nomagym import Cell
from nomagym.arrays import Floats, Ints
from nomagym.engine import WIDTH, Tables, inlined, offer_group, solve

TRADES = WIDTH // 2  # that can be solved at once


class Holdings(NamedTuple):
    """Which cluster holds each device, or each tone."""

    owner: Ints  # [item]
    items: Ints  # [cluster, i], in any order
    held: Ints  # [cluster]: how many

    @classmethod
    def of(cls, owner: Ints, clusters: int, most: int) -> "Holdings":
        """Return the holdings of `clusters` clusters, each with room for `most` items."""
        order, count = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=clusters)
        items = np.zeros((clusters, most), np.int64)
        items[np.arange(most) < count[:, None]] = order
        return cls(owner.copy(), items, count)


class Schedule(NamedTuple):
    """Clusters and tones, as a search changes them."""

    devices: Holdings
    tones: Holdings
    reward: Floats  # [cluster]
    shortfall: Floats  # [cluster]: the missing fractions of targets, times their penalties
    snr: Floats  # [device, tone]
    turn: Ints  # [device]: in a cluster, the lowest is decoded first

    @classmethod
    def of(cls, cell: Cell, assignment: Ints, listed: Ints) -> "Schedule":
        """Return the cell's clusters with these tones. Members are decoded in `listed` order."""
        clusters = max(cell.cluster_count, assignment.max() + 1)  # any beyond C only waste tones
        devices = Holdings.of(cell.seats[:, 0], clusters, cell.max_cluster_size)
        tones = Holdings.of(assignment, clusters, cell.tones)
        return cls(
            devices,
            tones,
            np.zeros(clusters),
            np.zeros(clusters),
            cell.snr.copy(),
            np.argsort(listed),
        )


@inlined
def _change(holdings: Holdings, c: int, lost: int, gained: int) -> None:
    items, count = holdings.items[c], holdings.held[c]
    if lost >= 0:
        i = count = count - 1
        while items[i] != lost:
            i -= 1
        items[i] = items[count]
    if gained >= 0:
        items[count] = gained
        count += 1
    holdings.held[c] = count


@inlined
def _offer(cell: Tables, now: Schedule, lane: int, c: int) -> None:
    devices, tones = now.devices, now.tones
    group, held = devices.items[c, : devices.held[c]], tones.items[c, : tones.held[c]]
    offer_group(cell, lane, group, now.turn, now.snr, held)


@inlined
def appraise_all(cell: Tables, now: Schedule) -> float:
    """Set every cluster's reward, and return their sum."""
    total = 0.0
    for c in range(len(now.reward)):
        _offer(cell, now, 0, c)
        solve(cell)
        now.reward[c], now.shortfall[c] = cell.trials.reward[0], cell.trials.shortfall[0]
        total += now.reward[c]
    return total


@inlined
def offer_trade(cell: Tables, now: Schedule, i: int, trade: Ints) -> None:
    """Ask about trade i."""
    for side in range(2):
        c, other = trade[side], 1 - side
        _change(now.devices, c, trade[2 + side], trade[2 + other])
        _change(now.tones, c, trade[4 + side], trade[4 + other])
        _offer(cell, now, 2 * i + side, c)
        _change(now.devices, c, trade[2 + other], trade[2 + side])
        _change(now.tones, c, trade[4 + other], trade[4 + side])


@inlined
def trade_change(now: Floats, after: Floats, i: int, trade: Ints) -> float:
    """Return what solved trade i adds to a sum over the clusters. `after` is [lane]."""
    return after[2 * i] + after[2 * i + 1] - now[trade[0]] - now[trade[1]]


@inlined
def make_trade(cell: Tables, now: Schedule, i: int, trade: Ints) -> None:
    """Make solved trade i."""
    for side in range(2):
        c, device, tone = trade[side], trade[3 - side], trade[5 - side]
        _change(now.devices, c, trade[2 + side], device)
        _change(now.tones, c, trade[4 + side], tone)
        now.reward[c] = cell.trials.reward[2 * i + side]
        now.shortfall[c] = cell.trials.shortfall[2 * i + side]
        if device >= 0:
            now.devices.owner[device] = c
        if tone >= 0:
            now.tones.owner[tone] = c
