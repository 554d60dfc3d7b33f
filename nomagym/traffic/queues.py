"""Finite first-in first-out queues of packets with deadlines."""

from typing import NamedTuple

import numpy as np

from nomagym.arrays import Bools, Ints, Records
from nomagym.engine.layout import Directory, Record, at, record
from nomagym.engine.reward import sent_bits
from nomagym.engine.simd.jit import inlined, kernel

_AVERAGING = 1 / 50  # the weight of the latest TTI in a device's average rate

BUFFER = record(
    packets=np.int32,
    first_bits=np.int32,  # still to send, of the oldest packet
    packet_bits=np.int32,
    deadline_ttis=np.int32,
    average_bps=np.float64,
    saturated=np.bool_,  # whether a fresh packet replaces an unsent one, which is then no loss
    newest=np.int32,  # the first TTI of the newest packet delivered; 0 before there is one
    updates=np.int32,  # TTIs that ended in a delivery
    age_ttis=np.int64,  # summed over the TTIs
    peak_age_ttis=np.int64,  # summed over the updates
)

LEDGER = record(
    arrived_bits=np.int64,
    delivered_bits=np.int64,
    expired_bits=np.int64,
    dropped_bits=np.int64,
    delivered_packets=np.int64,
    expired_packets=np.int64,
    dropped_packets=np.int64,
)


class Backlog(NamedTuple):
    """The traffic of a batch of episodes. Type 0 is mMTC and type 1 is URLLC."""

    arrivals: Records  # [row, tti, device]: packets
    buffers: Records  # [row, device] BUFFER
    born: Records  # [row, device, place in the queue]: each packet's first TTI
    ledger: Records  # [row, type] LEDGER
    latency: Ints  # [row, type, TTIs taken - 1]: delivered packets


@inlined
def _pop(buffer: Record, born: Records) -> None:
    buffer.packets -= 1
    buffer.first_bits = buffer.packet_bits
    for i in range(buffer.packets):
        born[i] = born[i + 1]


@inlined
def push(buffer: Record, born: Records, packets: int, tti: int, ledger: Record) -> int:
    """Queue what fits of `packets` new ones, and return how many are dropped."""
    kept = min(packets, len(born) - buffer.packets)
    for i in range(kept):
        born[buffer.packets + i] = tti
    buffer.packets += kept
    ledger.arrived_bits += packets * buffer.packet_bits
    ledger.dropped_bits += (packets - kept) * buffer.packet_bits
    ledger.dropped_packets += packets - kept
    return packets - kept


@inlined
def _describe(buffer: Record, born: Records, head: Record, device: Record) -> None:
    """Set a device's queue state, and its target: the least steady rate that is never late."""
    queue = device.queue
    queue.packet_bits, queue.average_bps = buffer.packet_bits, buffer.average_bps
    queue.ttis_left = born[0] + buffer.deadline_ttis - head.tti
    queue.due_bits = bits_per_tti = 0
    for i in range(buffer.packets):
        bits = buffer.first_bits + i * buffer.packet_bits
        ttis_left = born[i] + buffer.deadline_ttis - head.tti
        bits_per_tti = max(bits_per_tti, -(-bits // ttis_left))
        queue.backlog_bits = bits
        if ttis_left == 1 and not buffer.saturated:
            queue.due_bits = bits
    device.target_bps = bits_per_tti / head.tti_s


@kernel
def enrol(directory: Directory, rows: Ints, registered: Records, backlog: Backlog) -> None:
    """Take in this TTI's packets, and list the devices that have data."""
    for row in rows:
        cell = at(directory, row, row)
        head = cell.head
        head.devices = 0
        for i in range(registered.shape[1]):
            buffer, packets = backlog.buffers[row, i], backlog.arrivals[row, head.tti, i]
            if buffer.packets or packets:
                known, born = registered[row, i], backlog.born[row, i]
                device = cell.devices[head.devices]
                device.id, device.urllc = i, known.urllc
                device.mean_snr, device.budget_mw = known.mean_snr, known.budget_mw
                ledger = backlog.ledger[row, int(known.urllc)]
                device.queue.dropped = push(buffer, born, packets, head.tti, ledger)
                _describe(buffer, born, head, device)
                head.devices += 1


@inlined
def serve(
    buffer: Record, born: Records, bits: int, tti: int, ledger: Record, latency: Ints
) -> None:
    """As a TTI ends, deliver the oldest `bits`, and expire what is then too late."""
    ledger.delivered_bits += bits
    if buffer.packets and bits >= buffer.first_bits:
        buffer.updates += 1
        buffer.peak_age_ttis += tti + 1 - buffer.newest
    while buffer.packets and bits >= buffer.first_bits:
        bits -= buffer.first_bits
        ledger.delivered_packets += 1
        latency[tti - born[0]] += 1
        buffer.newest = born[0]
        _pop(buffer, born)
    buffer.first_bits -= bits
    while buffer.packets and born[0] + buffer.deadline_ttis - tti == 1:
        ledger.expired_bits += buffer.first_bits
        ledger.expired_packets += 1
        _pop(buffer, born)


@kernel
def deliver(directory: Directory, rows: Ints, backlog: Backlog) -> None:
    """End a TTI: send what the rates carried, and expire what is now too late."""
    for row in rows:
        cell = at(directory, row, row)
        head = cell.head
        for i in range(backlog.buffers.shape[1]):
            backlog.buffers[row, i].average_bps *= 1.0 - _AVERAGING
        for c in range(head.occupied):
            cluster = cell.clusters[c]
            for j in range(cluster.size):
                device = cell.devices[cluster.device[j]]
                buffer, kind = backlog.buffers[row, device.id], int(device.urllc)
                bits = sent_bits(head, device.queue, cluster.now.rate[j])
                buffer.average_bps += _AVERAGING * bits / head.tti_s
                ledger, latency = backlog.ledger[row, kind], backlog.latency[row, kind]
                serve(buffer, backlog.born[row, device.id], bits, head.tti, ledger, latency)
        for i in range(backlog.buffers.shape[1]):
            backlog.buffers[row, i].age_ttis += head.tti + 1 - backlog.buffers[row, i].newest


@kernel
def take_in(backlog: Backlog, tti: int, urllc: Bools, dropped: Ints) -> None:
    """Grant-free: queue this TTI's packets, and set `dropped[row, device]`."""
    for row in range(len(dropped)):
        for i in range(len(urllc)):
            buffer, born = backlog.buffers[row, i], backlog.born[row, i]
            ledger = backlog.ledger[row, int(urllc[i])]
            dropped[row, i] = push(buffer, born, backlog.arrivals[row, tti, i], tti, ledger)


@kernel
def deliver_whole(backlog: Backlog, tti: int, urllc: Bools, decoded: Bools, expired: Ints) -> None:
    """Grant-free: end a TTI. Each `decoded` device delivers its oldest packet. Set `expired`."""
    for row in range(len(expired)):
        for i in range(len(urllc)):
            buffer, kind = backlog.buffers[row, i], int(urllc[i])
            kept, bits = buffer.packets - decoded[row, i], buffer.packet_bits * decoded[row, i]
            ledger, latency = backlog.ledger[row, kind], backlog.latency[row, kind]
            serve(buffer, backlog.born[row, i], bits, tti, ledger, latency)
            expired[row, i] = 0 if buffer.saturated else kept - buffer.packets
            buffer.age_ttis += tti + 1 - buffer.newest
