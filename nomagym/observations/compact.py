"""The compact observation: for each cluster, statistics of its members' SNRs and of its tones.

It holds no rate, no needed SNR and nothing from the power rule. A row is `CLUSTER_COLUMNS`, and
then `SEAT_COLUMNS` for each of the K seats, in decoding order. docs/tasks/raw.md defines them.
In `NomaJoint-v0` the row goes on with the columns that `nomagym.observations.placing` writes.

Every mean of SNRs is taken in dB.
"""

import math
from typing import NamedTuple

import numpy as np

from nomagym.arrays import Floats, Floats32, Ints
from nomagym.engine.assigning import hold, labelled
from nomagym.engine.batch import CellBatch
from nomagym.engine.layout import Directory, Tables, at
from nomagym.engine.simd.jit import inlined, kernel, spliced
from nomagym.engine.simd.maths import log
from nomagym.engine.stepping import earn_tone, end_step
from nomagym.observations.raw import (
    QUEUE_COLUMNS,
    SNR_FLOOR,
    scaled_log_rate,
    scaled_rate,
    write_queue,
)
from nomagym.observations.scaling import clipped, ttis_left

CLUSTER_COLUMNS = (
    "allowed",
    "holds",
    "held",
    "log_held",
    "tones_left",
    "log_tones_left",
    "ttis_left",
)
SEAT_COLUMNS = (  # with traffic, the raw observation's `QUEUE_COLUMNS` follow in each seat
    "present",
    "urllc",
    "target",
    "log_target",
    "mean_snr",
    "mean_over_rivals",
    "snr",
    "fade",
    "snr_over_rivals",
    "snr_over_later",
    "better_later",
    "held_snr",
    "held_fade",
)
PLACING_COLUMNS = (
    "placing",
    "free_seats",
    "new_urllc",
    "new_target",
    "new_log_target",
    "new_mean_snr",
    "new_peak_fade",
    "new_top_fade",
    "new_over_strongest",
    "new_over_later",
    "devices_left",
    "urllc_left",
)
PAIR_COLUMNS = (  # for each seat again: its member, and the device to be placed
    "peak_fade",
    "top_fade",
    "fade_on_new_peak",
    "fade_on_new_top",
    "new_fade_on_peak",
    "new_fade_on_top",
)

PER_SNR_DB = np.float32(1 / 25)  # an SNR fits the observation's bounds up to 125 dB
PER_DIFFERENCE_DB = np.float32(1 / 10)  # Rayleigh fading spreads over about 10 dB
_DB_PER_LN = 10 / math.log(10)
_FEW_TONES = np.float32(3)  # 2 n / (n + 3) tells 0, 1, 2 and 3 tones apart, and never passes 2

# Compiled code finds a column by its number.
_ALLOWED, _HOLDS, _HELD, _LOG_HELD, _TONES_LEFT, _LOG_TONES_LEFT, _TTIS_LEFT = range(7)
_PRESENT, _URLLC, _TARGET, _LOG_TARGET, _MEAN_SNR, _MEAN_OVER_RIVALS = range(6)
_SNR, _FADE, _SNR_OVER_RIVALS, _SNR_OVER_LATER, _BETTER_LATER, _HELD_SNR, _HELD_FADE = range(6, 13)
_FIRST_SEAT, _FIRST_QUEUE = len(CLUSTER_COLUMNS), len(SEAT_COLUMNS)


def seat_columns(queues: bool) -> tuple[str, ...]:
    """Return the names of one seat's columns."""
    return SEAT_COLUMNS + QUEUE_COLUMNS if queues else SEAT_COLUMNS


def placing_columns(queues: bool) -> tuple[str, ...]:
    """Return the names of the columns on the device to be placed."""
    return PLACING_COLUMNS + tuple(f"new_{name}" for name in QUEUE_COLUMNS if queues)


def columns(size: int, queues: bool, placing: bool = False) -> tuple[str, ...]:
    """Return the names of a row's columns for K = `size`, such as `fade_0` for the first seat's.

    `placing` asks for `NomaJoint-v0`'s row.
    """
    names = [*CLUSTER_COLUMNS]
    names += [f"{name}_{seat}" for seat in range(size) for name in seat_columns(queues)]
    if placing:
        names += placing_columns(queues)
        names += [f"{name}_{seat}" for seat in range(size) for name in PAIR_COLUMNS]
    return tuple(names)


def row_width(size: int, queues: bool, placing: bool = False) -> int:
    """Return how many columns a cluster's row has."""
    return len(columns(size, queues, placing))


class Statistics(NamedTuple):
    """What is kept of each row's cell through a TTI. Member j of cluster c has the seat c K + j."""

    snr_db: Floats32  # [row, tone, seat]
    best_later_db: Floats32  # [row, tone, seat]: on the tones after this one
    better_later: Floats32  # [row, tone, seat]: how many of those are better, as it is shown
    mean_db: Floats32  # [row, seat]: over all tones
    held_sum_db: Floats32  # [row, seat]: over the tones that the cluster holds


class CompactView:
    """Writes the rows of a batch's cells into `observations`, as their tones are given out."""

    def __init__(self, batch: CellBatch, queues: bool) -> None:
        self._batch, self._seat_width = batch, len(seat_columns(queues))
        seats = batch.clusters * batch.size
        by_tone = [np.zeros((batch.rows, batch.tones, seats), np.float32) for _ in range(3)]
        by_seat = [np.zeros((batch.rows, seats), np.float32) for _ in range(2)]
        self.statistics = Statistics(*by_tone, *by_seat)

    def begin(self, rows: Ints, observations: Floats32) -> None:
        """Observe the first tone of freshly seated cells."""
        tables = self._by_cluster(observations)
        self._batch.run(_begin, rows, tables, self._seat_width, *self.statistics)

    def play_tones(
        self, rows: Ints, actions: Ints, rewards: Floats, observations: Floats32, rewarded: bool
    ) -> bool:
        """Play one tone in each of `rows`, observe the next, and return whether any TTI ended."""
        outputs = rewards, rewarded, self._by_cluster(observations)
        return self._batch.run(_play, rows, actions, *outputs, self._seat_width, *self.statistics)

    def _by_cluster(self, observations: Floats32) -> Floats32:
        return observations.reshape(self._batch.rows, self._batch.clusters, -1)


@inlined
def _level(snr_db: float) -> float:
    return clipped(snr_db * PER_SNR_DB)


@inlined
def difference(first_db: float, second_db: float) -> float:
    """Return the difference of two SNRs as it is shown."""
    return clipped((first_db - second_db) * PER_DIFFERENCE_DB)


@inlined
def _count(tones: np.float32) -> np.float32:
    return (tones + tones) / (tones + _FEW_TONES)


@inlined
def _best_in_place(by_seat_db: Floats32, size: int, clusters: int, j: int) -> float:
    """Return the largest value among the clusters' j-th seats. An empty seat has the least SNR."""
    best_db = by_seat_db[j]
    for c in range(1, clusters):
        best_db = max(best_db, by_seat_db[np.uint64(c * size + j)])
    return best_db


@spliced
def _measure(cell: Tables, snr_db: Floats32, mean_db: Floats32) -> None:
    """Set each seat's SNRs in dB, less any margin, and their mean."""
    (_, tones, size), derating = cell.snr.shape, 1.0 / cell.head.margin
    seats = cell.head.occupied * size
    for c in range(cell.head.occupied):  # gathered first, so that the logarithms vectorise
        for j in range(size):
            its_snr, its_db = cell.snr[c, :, j], snr_db[:, c * size + j]
            for tone in range(tones):
                its_db[tone] = its_snr[tone] * derating + SNR_FLOOR
    for seat in range(seats):
        mean_db[seat] = 0.0
    for tone in range(tones):
        for seat in range(seats):
            snr_db[tone, seat] = log(np.float64(snr_db[tone, seat])) * _DB_PER_LN
        for seat in range(seats):
            mean_db[seat] += snr_db[tone, seat] / np.float32(tones)


@spliced
def _compare_with_later(
    snr_db: Floats32, seats: int, best_later_db: Floats32, better_later: Floats32
) -> None:
    """Set the best of each tone's later tones, and how many are better. The last is its own."""
    last, stride = len(snr_db) - 1, snr_db.shape[1]
    for seat in range(seats):
        best_later_db[last, seat] = snr_db[last, seat]
    for tone in range(last, 0, -1):
        here_db, after_db, best_db = snr_db[tone], best_later_db[tone], best_later_db[tone - 1]
        for seat in range(seats):
            best_db[seat] = max(here_db[seat], after_db[seat])
    # Every tone is compared with the one `ahead` of it in one long loop, which vectorises.
    flat_db, better = snr_db.reshape(-1), better_later.reshape(-1)
    for i in range(len(better)):
        better[i] = 0.0
    for ahead in range(1, last + 1):
        later_db = flat_db[ahead * stride :]
        for i in range(len(later_db)):
            better[i] += np.float32(later_db[i] > flat_db[i])
    for i in range(len(better)):
        better[i] = _count(better[i])


@spliced
def _write_members(cell: Tables, table: Floats32, seat_width: int, mean_db: Floats32) -> None:
    """Write the columns that stay as they are through the TTI."""
    size = cell.snr.shape[2]
    table[0, _ALLOWED] = cell.head.occupied == 0  # the masks are never all false
    for c in range(cell.head.occupied):
        table[cell.clusters[c].label, _ALLOWED] = 1.0
        table[cell.clusters[c].label, _TTIS_LEFT] = ttis_left(cell.head)
    for j in range(size):
        best_db = _best_in_place(mean_db, size, cell.head.occupied, j)
        for c in range(cell.head.occupied):
            cluster = cell.clusters[c]
            if j < cluster.size:
                seat = table[cluster.label][_FIRST_SEAT + j * seat_width :]
                seat[_PRESENT], seat[_URLLC] = 1.0, j < cluster.urllc
                seat[_TARGET] = scaled_rate(cluster.target[j])
                seat[_LOG_TARGET] = scaled_log_rate(cluster.target[j])
                seat[_MEAN_SNR] = _level(mean_db[c * size + j])
                seat[_MEAN_OVER_RIVALS] = difference(mean_db[c * size + j], best_db)
                if seat_width > _FIRST_QUEUE:
                    queue = cell.devices[cluster.device[j]].queue
                    write_queue(cell.head, queue, seat[_FIRST_QUEUE:])


@inlined
def _write_tone(
    cell: Tables,
    table: Floats32,
    seat_width: int,
    snr_db: Floats32,
    best_later_db: Floats32,
    better_later: Floats32,
    mean_db: Floats32,
) -> None:
    """Write the columns on the tone that is given out next, from its statistics by seat."""
    size, clusters = cell.snr.shape[2], cell.head.occupied
    left = cell.head.tones - cell.head.tone
    share_left, log_left = left / cell.head.tones, log(np.float64(left)) / 3
    for c in range(clusters):
        row = table[np.uint64(cell.clusters[c].label)]
        row[_TONES_LEFT], row[_LOG_TONES_LEFT] = share_left, log_left
    for j in range(size):
        best_db = _best_in_place(snr_db, size, clusters, j)
        seats = table[:, _FIRST_SEAT + j * seat_width :]
        for c in range(clusters):
            if j < cell.clusters[c].size:
                # An unsigned index spares numba's test for a negative one.
                seat, i = seats[np.uint64(cell.clusters[c].label)], np.uint64(c * size + j)
                here_db = snr_db[i]
                seat[_SNR] = _level(here_db)
                seat[_FADE] = difference(here_db, mean_db[i])
                seat[_SNR_OVER_RIVALS] = difference(here_db, best_db)
                seat[_SNR_OVER_LATER] = difference(here_db, best_later_db[i])
                seat[_BETTER_LATER] = better_later[i]


@spliced
def _write_held(
    cell: Tables,
    c: int,
    table: Floats32,
    seat_width: int,
    snr_db: Floats32,
    mean_db: Floats32,
    held_sum_db: Floats32,
) -> None:
    """Write the columns on cluster c's tones, which have just gained the one with `snr_db`."""
    cluster, size = cell.clusters[c], cell.snr.shape[2]
    row, held = table[cluster.label], np.float32(cluster.held)
    row[_HOLDS], row[_HELD], row[_LOG_HELD] = 1.0, _count(held), log(1.0 + cluster.held) / 3
    for j in range(cluster.size):
        seat, i = row[_FIRST_SEAT + j * seat_width :], c * size + j
        held_sum_db[i] += snr_db[i]
        seat[_HELD_SNR] = _level(held_sum_db[i] / held)
        seat[_HELD_FADE] = difference(held_sum_db[i] / held, mean_db[i])


@kernel
def _begin(
    directory: Directory,
    rows: Ints,
    tables: Floats32,
    seat_width: int,
    snr_db: Floats32,
    best_later_db: Floats32,
    better_later: Floats32,
    mean_db: Floats32,
    held_sum_db: Floats32,
) -> None:
    for row in rows:
        cell, table = at(directory, row, row), tables[row]
        seats = cell.head.occupied * cell.snr.shape[2]
        for label in range(table.shape[0]):
            for column in range(table.shape[1]):
                table[label, column] = 0.0
        for seat in range(seats):
            held_sum_db[row, seat] = 0.0
        _measure(cell, snr_db[row], mean_db[row])
        _compare_with_later(snr_db[row], seats, best_later_db[row], better_later[row])
        _write_members(cell, table, seat_width, mean_db[row])
        on_tone = snr_db[row, 0], best_later_db[row, 0], better_later[row, 0]
        _write_tone(cell, table, seat_width, *on_tone, mean_db[row])


@kernel
def _play(
    directory: Directory,
    rows: Ints,
    actions: Ints,
    rewards: Floats,
    rewarded: bool,
    tables: Floats32,
    seat_width: int,
    snr_db: Floats32,
    best_later_db: Floats32,
    better_later: Floats32,
    mean_db: Floats32,
    held_sum_db: Floats32,
) -> bool:
    any_ended = False
    for row in rows:
        cell, table = at(directory, row, rows[0]), tables[row]
        c, tone = labelled(cell, actions[row]), cell.head.tone
        if c >= 0:
            if rewarded:
                earn_tone(cell, c)
            hold(cell, c, tone)
            given_db = snr_db[row, tone]
            _write_held(cell, c, table, seat_width, given_db, mean_db[row], held_sum_db[row])
        rewards[row] = end_step(cell, actions[row])
        tone += 1
        if tone == cell.head.tones:
            any_ended = True
        else:
            on_tone = snr_db[row, tone], best_later_db[row, tone], better_later[row, tone]
            _write_tone(cell, table, seat_width, *on_tone, mean_db[row])
    return any_ended
