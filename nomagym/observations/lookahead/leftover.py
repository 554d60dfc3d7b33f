"""The per-tone observation's columns for queues: what a cluster would leave to later TTIs."""

import math

import numpy as np

from nomagym.arrays import Floats32
from nomagym.engine.layout import Record, Tables
from nomagym.engine.reward import expiring_packets, oldest_bits, sent_bits
from nomagym.engine.simd.jit import inlined

_SCALES = {
    "waiting": 0.5,  # 1 if any bits are left
    "backlog": 1.0,  # the reward that those bits would earn
    "due": 1.0,  # packets that would expire
    "urgency": 2.0,  # 1 over the later TTIs that the oldest packet has (2 if none), unless sent
    "work": 1.0,  # 3 w / (w + 3), for the w average tones that the bits would take
    "strain": 1.0,  # 2 p / (p + 1), for the p average tones a TTI that the oldest packet would take
}
MEASURES = len(_SCALES)
COLUMNS = {
    f"{kind}_{name}{change}": scale
    for kind in ("mmtc", "urllc")
    for change in ("", "_relief")
    for name, scale in _SCALES.items()
}


@inlined
def _measures(head: Record, queue: Record, rate: float, tone_rate: float) -> tuple[float, ...]:
    """Return what a device at `rate` leaves over, in the order of `_SCALES`."""
    sent, per_bit = sent_bits(head, queue, rate), 1.0 / (head.tone_hz * head.tti_s)
    if sent == queue.backlog_bits:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    unsent, oldest = (queue.backlog_bits - sent) * per_bit, oldest_bits(queue)
    urgency = (sent < oldest) / max(queue.ttis_left - 1.0, 0.5)
    pace = (oldest - sent) * per_bit * urgency
    work, strain = unsent / (unsent + 3.0 * tone_rate), pace / (pace + tone_rate)
    due = 1.0 * math.ceil(expiring_packets(queue, sent))
    return 1.0, unsent * (1.0 / head.tones), due, urgency, 3.0 * work, 2.0 * strain


@inlined
def _add_up(cell: Tables, plan: Record, c: int, value: Record, sums: Floats32) -> None:
    """Set `sums[urllc, measure]` over cluster c's members, at the rates in `value`."""
    head, cluster = cell.head, cell.clusters[c]
    for i in range(MEASURES):
        sums[0, i] = sums[1, i] = 0.0
    for j in range(cluster.size):
        queue, kind = cell.devices[cluster.device[j]].queue, np.uint8(j < cluster.urllc)
        measures = _measures(head, queue, value.rate[j], plan.tone_rate[j] + 1e-6)
        for i in range(MEASURES):
            sums[kind, i] += np.float32(measures[i])


@inlined
def write_leftover(cell: Tables, plan: Record, c: int, columns: Floats32) -> None:
    """Write, for each device type, what cluster c leaves over and how much this tone relieves."""
    cluster, now, after = cell.clusters[c], plan.leftover[0], plan.leftover[1]
    if cell.head.tone == 0:
        _add_up(cell, plan, c, cluster.now, now)
    elif cluster.held and cell.held[c, cluster.held - 1] == cell.head.tone - 1:  # it got the last
        for i in range(MEASURES):
            now[0, i], now[1, i] = after[0, i], after[1, i]
    _add_up(cell, plan, c, cluster.trial, after)
    for kind in range(2):
        for i in range(MEASURES):
            columns[2 * kind * MEASURES + i] = now[kind, i]
            columns[(2 * kind + 1) * MEASURES + i] = now[kind, i] - after[kind, i]
