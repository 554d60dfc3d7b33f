"""`nomagym.model.reward`: each lane's part of the reward, from its members' rates."""

import math

from nomagym.engine.layout import Record, Tables
from nomagym.engine.simd.jit import inlined, spliced
from nomagym.engine.simd.lanes import broadcast, load, store, where
from nomagym.model.rates import SATISFIED
from nomagym.model.reward import LOG_RATE_BPS


@inlined
def sent_bits(head: Record, queue: Record, rate: float) -> int:
    """Return the whole bits that a device delivers at `rate`: no more than it holds."""
    return int(min(rate * (head.tone_hz * head.tti_s / SATISFIED), queue.backlog_bits))


@inlined
def oldest_bits(queue: Record) -> int:
    """Return what is left of a device's oldest packet; all the others are whole."""
    if queue.backlog_bits <= queue.packet_bits:  # the usual case, without a division
        return queue.backlog_bits
    return (queue.backlog_bits - 1) % queue.packet_bits + 1


@inlined
def expiring_packets(queue: Record, sent: int) -> float:
    """Return how much of its due data a device fails to deliver, in packets."""
    return (queue.due_bits - sent) / queue.packet_bits if queue.due_bits > sent else 0.0


@inlined
def delivered_bps(cell: Tables, device: int, rate: float) -> float:
    """Return a device's `rate` in bit/s; with queues, the rate that it has data for."""
    head = cell.head
    if head.tti_s:
        return sent_bits(head, cell.devices[device].queue, rate) / head.tti_s
    return rate * head.tone_hz


@spliced
def charge_targets(head: Record, trials: Record, size: int) -> None:
    """Set the paper's reward: the sum rate over the number of tones, less the penalties."""
    sum_rate = penalty = shortfall = missed_urllc = missed = broadcast(0.0)
    for j in range(size):
        rate, target, urllc = load(trials.rate[j]), load(trials.target[j]), load(trials.urllc) > j
        unsatisfied = rate < SATISFIED * target
        weight = where(urllc, head.urllc_penalty, head.mmtc_penalty)
        sum_rate += rate
        penalty += where(unsatisfied, weight, 0.0)
        shortfall += where(unsatisfied, weight * (1.0 - rate / target), 0.0)
        missed += where(unsatisfied, 1.0, 0.0)
        missed_urllc += where(unsatisfied & urllc, 1.0, 0.0)
    penalty = shortfall if head.charge_shortfall else penalty
    store(trials.sum_rate, sum_rate)
    store(trials.penalty, penalty)
    store(trials.shortfall, shortfall)
    store(trials.missed_urllc, missed_urllc)
    store(trials.missed_mmtc, missed - missed_urllc)
    store(trials.reward, sum_rate / head.tones - penalty)


@inlined
def charge_packets(cell: Tables) -> None:
    """Count only delivered bits as rate, and charge for packets that expire or overflow."""
    head, trials, clusters, devices = cell.head, cell.trials, cell.clusters, cell.devices
    for lane in range(trials.lanes):
        cluster, bits, charge = clusters[trials.cluster[lane]], 0, 0.0
        for j in range(cluster.size):
            queue = devices[cluster.device[j]].queue
            sent = sent_bits(head, queue, trials.rate[j, lane])
            expiring = expiring_packets(queue, sent)
            lost = queue.dropped + (expiring if head.charge_shortfall else math.ceil(expiring))
            bits += sent
            charge += lost * (head.urllc_penalty if j < cluster.urllc else head.mmtc_penalty)
        trials.sum_rate[lane] = bits / (head.tone_hz * head.tti_s)
        trials.reward[lane] = trials.sum_rate[lane] / head.tones - charge


@inlined
def change_objective(cell: Tables) -> None:
    """Put the `log-rate` utility in place of the sum rate, and charge for energy."""
    head, trials, share = cell.head, cell.trials, cell.trial_share
    for lane in range(trials.lanes):
        cluster, logs, power_mw = cell.clusters[trials.cluster[lane]], 0.0, 0.0
        for j in range(cluster.size):
            device = cluster.device[j]
            if head.log_rate:
                logs += math.log1p(delivered_bps(cell, device, trials.rate[j, lane]) / LOG_RATE_BPS)
            for i in range(int(trials.tones[lane])):
                power_mw += share[i, j, lane] * cell.devices[device].budget_mw
        if head.log_rate:
            trials.reward[lane] += logs / head.devices - trials.sum_rate[lane] / head.tones
        trials.reward[lane] -= head.energy_price * power_mw / 1000
