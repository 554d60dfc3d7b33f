"""What devices have waiting, in a scenario with traffic."""

from dataclasses import dataclass

import numpy as np

from nomagym.arrays import Floats, Ints, checked_floats, checked_whole
from nomagym.errors import InputError

MAX_BITS = 1e15
LEAST = {"backlog_bits": 0, "due_bits": 0, "packet_bits": 1, "dropped": 0, "ttis_left": 1}


@dataclass(frozen=True, eq=False)
class Queues:
    """The state of each device's queue as a TTI begins. Arrays are [device]."""

    tti_s: float
    backlog_bits: Ints
    due_bits: Ints  # the part of the backlog that expires when this TTI ends
    packet_bits: Ints
    dropped: Ints  # packets that found the queue full as this TTI began
    ttis_left: Ints  # for the oldest packet, counting this TTI
    average_bps: Floats  # delivered rate, averaged over about the last 50 TTIs


def checked_queues(queues: object, devices: int) -> Queues:
    """Return a read-only copy of `queues`, which must describe this many devices."""
    if not isinstance(queues, Queues):
        raise InputError(f"queues is a {type(queues).__name__}; expected another cell's queues")
    counts = {
        name: checked_whole(f"queues.{name}", getattr(queues, name), (devices,), least, MAX_BITS)
        for name, least in LEAST.items()
    }
    average_bps = checked_floats("queues.average_bps", queues.average_bps, (devices,), 0, 1e300)
    tti_s = float(checked_floats("queues.tti_s", queues.tti_s, (), 1e-9, 1e6))
    return Queues(tti_s, **counts, average_bps=average_bps)


def sent_bits(queues: Queues, rate_bps: Floats) -> Floats:
    """Return the whole bits that each device delivers at this rate: no more than it holds."""
    return np.floor(np.minimum(rate_bps * queues.tti_s, queues.backlog_bits))


def expiring_packets(queues: Queues, sent: Floats) -> Floats:
    """Return how much of its due data each device fails to deliver, in packets."""
    return np.maximum(queues.due_bits - sent, 0) / queues.packet_bits
