"""URLLC-first clustering, and laying the channels out by cluster."""

import math

import numpy as np

from nomagym.arrays import Floats, Ints, Records
from nomagym.kernels.jit import allocating, kernel, reducing
from nomagym.kernels.layout import Tables, at, occupied


@reducing
def _amplitude_sum(gains: Floats) -> float:
    total = 0.0
    for tone in range(len(gains)):
        total += math.sqrt(gains[tone])
    return total


@allocating
def _ranking(devices: Records, gains: Floats) -> Ints:
    """List the URLLC devices by mean |h|, strongest first, then the mMTC devices likewise."""
    weakness = np.empty(len(devices))
    urllc = 0
    for i in range(len(devices)):
        device = devices[i]
        weakness[i] = -_amplitude_sum(gains[i]) * math.sqrt(device.mean_snr / device.budget_mw)
        urllc += device.urllc
    ranking = np.empty(len(devices), np.int64)
    next_urllc, next_mmtc = 0, urllc
    for i in np.argsort(weakness, kind="mergesort"):
        if devices[i].urllc:
            ranking[next_urllc] = i
            next_urllc += 1
        else:
            ranking[next_mmtc] = i
            next_mmtc += 1
    return ranking


@kernel
def _deal(cell: Tables, ranking: Ints, gains: Floats, true_gains: Floats) -> None:
    """Deal the ranked devices round the clusters like cards."""
    head = cell.head
    for c in range(head.clusters):  # forget the previous cell
        cell.clusters[c].size = cell.clusters[c].urllc = cell.clusters[c].held = 0
    head.clusters = max(-(-head.devices // head.max_cluster_size), head.least_clusters)
    head.tone = 0
    for place in range(head.devices):
        member, c = divmod(place, head.clusters)
        i = ranking[place]
        cluster, device = cell.clusters[c], cell.devices[i]
        cluster.size += 1
        cluster.urllc += device.urllc
        cluster.device[member] = i
        cluster.target[member] = device.target_bps / head.tone_hz
        mean_snr = device.mean_snr
        for tone in range(head.tones):
            cell.snr[c, tone, member] = mean_snr * gains[i, tone]
        if head.estimated:
            for tone in range(head.tones):
                cell.truth[c, tone, member] = mean_snr * true_gains[i, tone]
    for c in range(occupied(head)):  # an empty place is a silent member with no target
        for member in range(cell.clusters[c].size, cell.snr.shape[2]):
            cell.clusters[c].target[member] = 0.0
            for tone in range(head.tones):
                cell.snr[c, tone, member] = 0.0
                if head.estimated:
                    cell.truth[c, tone, member] = 0.0


@allocating
def form_clusters(tables: Tables, rows: Ints, gains: Floats, true_gains: Floats) -> None:
    """Cluster the devices of each row. `gains` is [device, tone], row after row."""
    start = 0
    for row in rows:
        cell = at(tables, row, row)
        end = start + cell.head.devices
        ranking = _ranking(cell.devices[: end - start], gains[start:end])
        _deal(cell, ranking, gains[start:end], true_gains[start:end])
        start = end
