"""From a cluster's tones to its part of the reward: powers, then rates, then penalties."""

import functools
import math
from typing import Any

import numba

from nomagym.arrays import Floats, Records
from nomagym.kernels.convex import convex_shares
from nomagym.kernels.intrinsics import call_address
from nomagym.kernels.jit import c_function, inlined
from nomagym.kernels.lanes import WIDTH, broadcast, load, store, where
from nomagym.kernels.layout import (
    CLUSTER,
    DEVICE,
    EQUAL,
    EXTERNAL,
    HEAD,
    SATISFIED,
    TRIALS,
    WATERFILLING,
    Record,
)
from nomagym.kernels.rates import sic_rates
from nomagym.kernels.waterfilling import waterfilling_shares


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
def _set_powers(head: Record, trials: Record, snr: Floats, share: Floats) -> None:
    """Write each member's budget share on each tone to `share[i, member, lane]`."""
    if head.power == WATERFILLING:
        for lane in range(trials.lanes):
            tones = int(trials.tones[lane])
            waterfilling_shares(snr[:tones, :, lane], share[:tones, :, lane])
        return
    if head.power != EQUAL:
        convex_shares(trials, snr)
    per_tone = 1.0 / load(trials.tones)
    for j in range(snr.shape[1]):
        even = per_tone if head.power == EQUAL else load(trials.used[j]) * per_tone
        for i in range(len(snr)):
            store(share[i, j], even)
    if head.power == EXTERNAL:  # it finds the convex shares, and answers in their place
        call_address(head.callback, (head.row, trials.bench, snr))


@inlined
def _charge_targets(head: Record, trials: Record, size: int) -> None:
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
def _charge_packets(head: Record, trials: Record, clusters: Records, devices: Records) -> None:
    """Count only delivered bits as rate, and charge for packets that expire or overflow."""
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


def _solve(
    head: Record,
    trials: Record,
    clusters: Any,
    devices: Any,
    snr_at: Any,
    truth_at: Any,
    share_at: Any,
    heard_at: Any,
    size: int,
) -> None:
    shape = (trials.longest, size, WIDTH)
    share, heard = numba.carray(share_at, shape), numba.carray(heard_at, (trials.longest, WIDTH))
    if trials.longest:
        _set_powers(head, trials, numba.carray(snr_at, shape), share)
    sic_rates(head, trials, numba.carray(truth_at, shape), share, heard)
    _charge_targets(head, trials, size)
    if head.tti_s:
        members = numba.carray(devices, head.devices)
        _charge_packets(head, trials, numba.carray(clusters, head.clusters), members)


@functools.cache
def solver() -> Any:
    """Return `_solve` as a C function, for a board's `head.solver`.

    Kernels call it by address. Linked in, it would be compiled again for each of them.
    """
    head, trials, cluster, device = map(numba.from_dtype, (HEAD, TRIALS, CLUSTER, DEVICE))
    pointers = map(numba.types.CPointer, (cluster, device, *[numba.float64] * 4))
    return c_function(_solve, head, trials, *pointers, numba.int64)
