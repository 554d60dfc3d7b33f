"""The paper's clustering, compiled; and laying any clusters' channels out for the solver.

`gains` is [device, tone] and `seats` is [device, 2], as in `Cell.seats`; both go row after row.
"""

import math

from nomagym.arrays import Floats, Ints
from nomagym.engine.layout import Directory, at
from nomagym.engine.simd.jit import kernel, reducing


@reducing
def urllc_first(directory: Directory, rows: Ints, gains: Floats, key: Floats, seats: Ints) -> None:
    """Set `seats` by the rule `urllc-first`. `key` is working space, [device].

    A device's turn is the count of those before it. That vectorises, and so beats a sort up to
    some hundreds of devices; and numba takes seconds to compile a sort.
    """
    start = 0
    for row in rows:
        cell = at(directory, row, row)
        count, clusters = cell.head.devices, cell.head.clusters
        for i in range(count):
            device, its_gains, gain = cell.devices[i], gains[start + i], 0.0
            for tone in range(len(its_gains)):
                gain += math.sqrt(its_gains[tone])
            gain *= math.sqrt(device.mean_snr / device.budget_mw)
            key[i] = gain if device.urllc else -1.0 / gain  # every mMTC key is the lower
        for i in range(count):
            turn = 0
            for other in range(count):
                turn += (key[other] > key[i]) | ((key[other] == key[i]) & (other < i))
            seats[start + i, 0], seats[start + i, 1] = turn % clusters, turn // clusters
        start += count


@kernel
def seat_devices(
    directory: Directory, rows: Ints, seats: Ints, gains: Floats, truth: Floats, are_snrs: bool
) -> None:
    """Begin a TTI in each of `rows`, with every device in its seat and no tone given out.

    The gains multiply each device's `mean_snr`, unless they `are_snrs` already.
    """
    start = 0
    for row in rows:
        cell = at(directory, row, row)
        head, devices, clusters, by_label = cell.head, cell.devices, cell.clusters, cell.by_label
        head.tone = head.occupied = 0
        for label in range(len(by_label)):
            by_label[label] = -1
        for i in range(head.devices):
            by_label[seats[start + i, 0]] = 0
        for label in range(len(by_label)):  # number the clusters that have members
            if by_label[label] == 0:
                cluster, by_label[label] = clusters[head.occupied], head.occupied
                cluster.label, cluster.size, cluster.urllc, cluster.held = label, 0, 0, 0
                head.occupied += 1
        for i in range(head.devices):
            cluster = clusters[by_label[seats[start + i, 0]]]
            cluster.device[seats[start + i, 1]] = i
            cluster.size += 1
            cluster.urllc += devices[i].urllc
        for c in range(head.occupied):
            cluster = clusters[c]
            for j in range(cell.snr.shape[2]):
                taken = j < cluster.size  # an empty seat is a silent member with no target
                i = cluster.device[j] * taken
                cluster.target[j] = taken * devices[i].target_bps / head.tone_hz
                for is_truth in range(1 + head.estimated):
                    snr, source = (cell.truth, truth) if is_truth else (cell.snr, gains)
                    mean_snr = taken * (1.0 if are_snrs else devices[i].mean_snr)
                    for tone in range(head.tones):
                        snr[c, tone, j] = mean_snr * source[start + i, tone]
        start += head.devices


@kernel
def unseat_devices(directory: Directory, rows: Ints, snr: Floats, truth: Floats) -> None:
    """Copy the seated devices' SNRs back to [device, tone]."""
    start = 0
    for row in rows:
        cell = at(directory, row, row)
        for c in range(cell.head.occupied):
            cluster = cell.clusters[c]
            for j in range(cluster.size):
                for is_truth in range(1 + cell.head.estimated):
                    seated, flat = (cell.truth, truth) if is_truth else (cell.snr, snr)
                    for tone in range(cell.head.tones):
                        flat[start + cluster.device[j], tone] = seated[c, tone, j]
        start += cell.head.devices
