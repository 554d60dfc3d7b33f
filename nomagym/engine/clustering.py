"""The paper's clustering, compiled; and laying any clusters' channels out for the solver.

`gains` is [device, tone] and `seats` is [device, 2], as in `Cell.seats`; both go row after row.
"""

import math

from nomagym.arrays import Floats, Ints, Records
from nomagym.engine.layout import Directory, Tables, at
from nomagym.engine.simd.jit import inlined, kernel, reducing

_GAPS = (3785, 1695, 749, 301, 132, 57, 23, 10, 4, 1)  # of a Shell sort


@reducing
def _amplitude_sum(gains: Floats) -> float:
    total = 0.0
    for tone in range(len(gains)):
        total += math.sqrt(gains[tone])
    return total


@inlined
def _is_before(devices: Records, strength: Floats, a: int, b: int) -> bool:
    if devices[a].urllc != devices[b].urllc:
        return devices[a].urllc
    return strength[a] > strength[b] or (strength[a] == strength[b] and a < b)


@kernel
def urllc_first(
    directory: Directory, rows: Ints, gains: Floats, strength: Floats, listed: Ints, seats: Ints
) -> None:
    """Set `seats` by the rule `urllc-first`. `strength` and `listed` are working space.

    The sort is written out because numba takes seconds to compile its own.
    """
    start = 0
    for row in rows:
        cell = at(directory, row, row)
        devices, count = cell.devices, cell.head.devices
        for i in range(count):
            scale = math.sqrt(devices[i].mean_snr / devices[i].budget_mw)
            strength[i], listed[i] = _amplitude_sum(gains[start + i]) * scale, i
        for gap in _GAPS:
            for turn in range(gap, count):
                device, place = listed[turn], turn
                while place >= gap and _is_before(devices, strength, device, listed[place - gap]):
                    listed[place] = listed[place - gap]
                    place -= gap
                listed[place] = device
        for turn in range(count):
            device = start + listed[turn]
            seats[device, 0] = turn % cell.head.clusters
            seats[device, 1] = turn // cell.head.clusters
        start += count


@inlined
def _number_clusters(cell: Tables, seats: Ints, with_empty: bool) -> None:
    """Number the clusters that have members, in order; `with_empty`, one more that has none."""
    head, by_label = cell.head, cell.by_label
    for label in range(len(by_label)):
        by_label[label] = -1
    for i in range(len(seats)):
        by_label[seats[i, 0]] = 0
    head.occupied, empty = 0, -1
    for label in range(len(by_label)):
        if by_label[label] == 0:
            by_label[label] = head.occupied
            head.occupied += 1
        elif empty < 0:
            empty = label
    if with_empty and empty >= 0:
        by_label[empty] = head.occupied
        head.occupied += 1
    for label in range(len(by_label)):
        if by_label[label] >= 0:
            cluster = cell.clusters[by_label[label]]
            cluster.label, cluster.size, cluster.urllc, cluster.held = label, 0, 0, 0


@inlined
def _scale(gains: Floats, factor: float, snr: Floats, member: int) -> None:
    for tone in range(len(snr)):
        snr[tone, member] = factor * gains[tone]


@kernel
def seat_devices(
    directory: Directory, rows: Ints, seats: Ints, gains: Floats, truth: Floats, with_empty: bool
) -> None:
    """Begin a TTI in each of `rows`, with every device in its seat and no tone given out."""
    start = 0
    for row in rows:
        cell = at(directory, row, row)
        head = cell.head
        head.tone = 0
        _number_clusters(cell, seats[start : start + head.devices], with_empty)
        for i in range(head.devices):
            c, member = cell.by_label[seats[start + i, 0]], seats[start + i, 1]
            cluster, device = cell.clusters[c], cell.devices[i]
            cluster.size += 1
            cluster.urllc += device.urllc
            cluster.device[member], cluster.target[member] = i, device.target_bps / head.tone_hz
            _scale(gains[start + i], device.mean_snr, cell.snr[c], member)
            if head.estimated:
                _scale(truth[start + i], device.mean_snr, cell.truth[c], member)
        for c in range(head.occupied):  # an empty seat is a silent member with no target
            for member in range(cell.clusters[c].size, cell.snr.shape[2]):
                cell.clusters[c].target[member] = 0.0
                for tone in range(head.tones):
                    cell.snr[c, tone, member] = 0.0
                    if head.estimated:
                        cell.truth[c, tone, member] = 0.0
        start += head.devices
