"""The per-TTI observation: a row for each place in each cluster."""

import math

import numpy as np

from nomagym.arrays import Floats32, Ints
from nomagym.kernels.features import clipped, ttis_left
from nomagym.kernels.jit import inlined, kernel
from nomagym.kernels.layout import Record, Tables, at, occupied
from nomagym.kernels.maths import log

DEVICE_COLUMNS = ("present", "urllc", "target")
QUEUE_COLUMNS = ("backlog", "due", "packet", "urgency")
_PER_50_DB = 10 / math.log(10) / 50
_FLOOR = 1e-10


@inlined
def _scaled(rate: float) -> float:
    return clipped(log(1.0 + rate) * 0.5)


@inlined
def _write_queue(head: Record, queue: Record, columns: Floats32) -> None:
    per_bit = 1.0 / (head.tone_hz * head.tti_s)
    columns[0] = _scaled(queue.backlog_bits * per_bit)
    columns[1] = _scaled(queue.due_bits * per_bit)
    columns[2] = _scaled(queue.packet_bits * per_bit)
    columns[3] = 1.0 / queue.ttis_left


@kernel
def write_matrix(cell: Tables, flat: Floats32) -> None:
    """Write [cluster, member, tones + columns]. The rows of empty places are zero."""
    clusters, tones, size = cell.snr.shape
    width = len(flat) // (clusters * size)
    flat[:] = 0.0
    for c in range(occupied(cell.head)):
        cluster = cell.clusters[c]
        for j in range(cluster.size):
            row = flat[(c * size + j) * width : (c * size + j + 1) * width]
            for tone in range(tones):  # gathered first, so that the logarithms vectorise
                row[tone] = cell.snr[c, tone, j] + _FLOOR
            for tone in range(tones):
                row[tone] = clipped(log(np.float64(row[tone])) * _PER_50_DB)
            row[tones], row[tones + 1] = 1.0, j < cluster.urllc
            row[tones + 2] = _scaled(cluster.target[j])
            if width > tones + len(DEVICE_COLUMNS):
                queue = cell.devices[cluster.device[j]].queue
                _write_queue(cell.head, queue, row[tones + len(DEVICE_COLUMNS) :])


@kernel
def observe_matrices(tables: Tables, rows: Ints, observations: Floats32) -> None:
    """Write the observation of each of `rows`: the matrix, then the time left."""
    for row in rows:
        write_matrix(at(tables, row, row), observations[row, :-1])
        observations[row, -1] = ttis_left(tables.head[row])
