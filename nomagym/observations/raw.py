"""The raw observation: a row for each seat in each cluster, the time left, and tones' holders."""

import math

import numpy as np

from nomagym.arrays import Floats, Floats32, Ints
from nomagym.engine.assigning import hold, labelled
from nomagym.engine.layout import Directory, Record, Tables, at
from nomagym.engine.simd.jit import inlined, kernel, spliced
from nomagym.engine.simd.maths import log
from nomagym.engine.stepping import earn_tone, end_step
from nomagym.observations.scaling import clipped, ttis_left

DEVICE_COLUMNS = ("present", "urllc", "target")
QUEUE_COLUMNS = ("backlog", "due", "packet", "urgency")
PER_50_DB = 10 / math.log(10) / 50  # times ln(SNR) is what the observation shows
SNR_FLOOR = 1e-10  # added to an SNR, so that zero has a logarithm


def device_columns(queues: bool) -> int:
    """Return how many columns follow the SNRs in a device's row."""
    return len(DEVICE_COLUMNS) + queues * len(QUEUE_COLUMNS)


@spliced
def scaled_rate(rate: float) -> float:
    """Return ln(1 + rate) / 2, for a rate in bit/s/Hz."""
    return clipped(log(1.0 + rate) * 0.5)


@spliced
def scaled_log_rate(rate: float) -> float:
    """Return ln(0.01 + rate) / 2, which tells small rates apart and is finite for none."""
    return clipped(log(rate + 0.01) * 0.5)


@spliced
def write_queue(head: Record, queue: Record, columns: Floats32) -> None:
    """Write a device's `QUEUE_COLUMNS`."""
    per_bit = 1.0 / (head.tone_hz * head.tti_s)
    columns[0] = scaled_rate(queue.backlog_bits * per_bit)
    columns[1] = scaled_rate(queue.due_bits * per_bit)
    columns[2] = scaled_rate(queue.packet_bits * per_bit)
    columns[3] = 1.0 / queue.ttis_left


@spliced
def _write_devices(cell: Tables, flat: Floats32, width: int, listed: bool) -> None:
    """Write [seat, tones + columns], but for the empty seats. SNRs are shown less the margin."""
    (_, tones, size), derating = cell.snr.shape, 1.0 / cell.head.margin
    for c in range(cell.head.occupied):
        cluster = cell.clusters[c]
        for j in range(cluster.size):
            seat = j * cell.head.clusters + cluster.label if listed else cluster.label * size + j
            row = flat[seat * width :]
            for tone in range(tones):  # gathered first, so that the logarithms vectorise
                row[tone] = cell.snr[c, tone, j] * derating + SNR_FLOOR
            for tone in range(tones):
                row[tone] = clipped(log(np.float64(row[tone])) * PER_50_DB)
            row[tones], row[tones + 1] = 1.0, j < cluster.urllc
            row[tones + 2] = scaled_rate(cluster.target[j])
            if width > tones + len(DEVICE_COLUMNS):
                queue = cell.devices[cluster.device[j]].queue
                write_queue(cell.head, queue, row[tones + len(DEVICE_COLUMNS) :])


@kernel
def observe_cells(
    directory: Directory, rows: Ints, observations: Floats32, start: int, columns: int, listed: bool
) -> None:
    """Write each row's devices from `start` on, then the time left. The rest becomes zero.

    They go cluster by cluster. `listed` undoes the paper's dealing: they go in URLLC-first order.
    """
    for row in rows:
        cell, flat = at(directory, row, row), observations[row][start:]
        clusters, tones, size = cell.snr.shape
        for i in range(len(flat)):
            flat[i] = 0.0
        _write_devices(cell, flat, tones + columns, listed)
        flat[clusters * size * (tones + columns)] = ttis_left(cell.head)


@inlined
def show_holder(cell: Tables, observation: Floats32, action: int) -> None:
    """Write who gets the current tone, at the observation's end."""
    place = len(observation) - cell.head.tones + cell.head.tone
    observation[place] = (action + 1) / len(cell.clusters)


@kernel
def play_tones(
    directory: Directory,
    rows: Ints,
    actions: Ints,
    rewards: Floats,
    observations: Floats32,
    rewarded: bool,
) -> bool:
    """Play one tone in each of `rows`, and return whether any TTI ended."""
    any_ended = False
    for row in rows:
        cell = at(directory, row, rows[0])
        c = labelled(cell, actions[row])
        if c >= 0:
            if rewarded:
                earn_tone(cell, c)
            hold(cell, c, cell.head.tone)
        show_holder(cell, observations[row], actions[row])
        rewards[row] = end_step(cell, actions[row])
        any_ended |= cell.head.tone == cell.head.tones
    return any_ended
