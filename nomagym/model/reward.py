"""reward = the devices' utilities - energy_price x watts - penalties. Arrays are [device]."""

import numpy as np

from nomagym.arrays import Floats
from nomagym.model.cell import Cell
from nomagym.model.queues import expiring_packets, sent_bits
from nomagym.model.rates import SATISFIED

LOG_RATE_BPS = 1000.0  # `log-rate` is about linear below this rate, and logarithmic above it


def utility(cell: Cell, rate_bps: Floats) -> Floats:
    """Return rate / (tones x W); for `log-rate`, ln(1 + rate / 1000 bit/s) / devices."""
    if cell.rules.utility == "log-rate":
        return np.log1p(rate_bps / LOG_RATE_BPS) / cell.devices
    return rate_bps / (cell.tones * cell.tone_hz)


def delivered_bps(cell: Cell, capacity_bps: Floats) -> Floats:
    """Return the rate that each device has data for. Without queues, that is all of it."""
    if cell.queues is None:
        return capacity_bps
    return sent_bits(cell.queues, capacity_bps / SATISFIED) / cell.queues.tti_s


def misses(cell: Cell, capacity_bps: Floats, in_part: bool = False) -> Floats:
    """Return each device's missed target, or with queues its expired and overflowing packets.

    `in_part` counts only the missing fraction of the target or of the expiring packet.
    """
    if cell.queues is None:
        missed = capacity_bps < SATISFIED * cell.target_bps
        missing, lost = np.zeros(cell.devices), np.zeros(cell.devices, np.int64)
        missing[missed] = 1 - capacity_bps[missed] / cell.target_bps[missed]
    else:
        sent = sent_bits(cell.queues, capacity_bps / SATISFIED)
        missing, lost = expiring_packets(cell.queues, sent), cell.queues.dropped
    return lost + (missing if in_part else np.ceil(missing))


def penalty(cell: Cell, capacity_bps: Floats) -> Floats:
    """Return what each device's misses cost."""
    rules = cell.rules
    weight = np.where(cell.urllc, rules.urllc_penalty, rules.mmtc_penalty)
    return weight * misses(cell, capacity_bps, in_part=rules.penalty == "shortfall")


def reward(cell: Cell, capacity_bps: Floats, power_mw: Floats) -> float:
    """Return the built-in reward, for the rates that the channel carries at these powers."""
    earned = utility(cell, delivered_bps(cell, capacity_bps))
    energy = cell.rules.energy_price * power_mw / 1000
    return float((earned - energy - penalty(cell, capacity_bps)).sum())


def jain_index(rate_bps: Floats) -> float:
    """Return (sum of r)^2 / (n x sum of r^2), or 0 where there is no rate."""
    squares = rate_bps @ rate_bps
    return float(rate_bps.sum() ** 2 / (len(rate_bps) * squares)) if squares else 0.0
