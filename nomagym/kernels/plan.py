"""What a cluster can still hope for from the tones to come.

A cluster's *plan* is the prefix of the remaining tones, by falling merit, with the best *surplus*:
the penalty that they would remove, plus their rate, minus their price. Plans ignore each other.
With queues a missed target costs nothing by itself, so plans stay empty.
"""

from nomagym.kernels.jit import inlined, kernel
from nomagym.kernels.lanes import WIDTH
from nomagym.kernels.layout import Tables, occupied
from nomagym.kernels.merit import Outlook
from nomagym.kernels.trials import (
    collect,
    offer,
    offer_again,
    offer_prefixes,
    solve,
    with_trial_snr,
)

_NOTHING = -1e30
_NEAR = 0.7  # in merit: a tone further below the plan's worst is not tried in its place
_GROWTH = 3  # tones by which a plan may lengthen when it is made again


@inlined
def _surplus(cell: Tables, lane: int, price: float) -> float:
    trials = cell.trials
    now = cell.clusters[trials.cluster[lane]].now
    rate = trials.sum_rate[lane] - now.sum_rate - price
    return rate / cell.head.tones + now.penalty - trials.penalty[lane]


@kernel
def replan(cell: Tables, outlook: Outlook, c: int, first: int, longest: int) -> float:
    """Plan up to `longest` tones from `first` on, and return the least penalty that came up."""
    cluster, prospect, held = cell.clusters[c], outlook.prospects[c], cell.held[c]
    for i in range(prospect.tones):
        outlook.wanted[prospect.tone[i]] -= 1
    prospect.tones, prospect.next_tone, prospect.surplus, prospect.stale = 0, -1, 0.0, False
    prospect.penalty = least = cluster.now.penalty
    longest = min(longest, WIDTH, cell.head.tones - first)
    if longest == 0 or cell.head.tti_s or least <= prospect.least_penalty + 1e-9:
        return least
    found = 0
    for tone in outlook.order[c]:
        prospect.tone[found] = tone
        found += tone >= first
        if found == longest:
            break
    for lane in range(longest):
        held[cluster.held + lane] = prospect.tone[lane]
    offer_prefixes(cell, c, held[: cluster.held + longest], longest)
    solve(cell)
    price = 0.0
    for lane in range(longest):
        price += outlook.price[prospect.tone[lane]]
        surplus, penalty = _surplus(cell, lane, price), cell.trials.penalty[lane]
        if surplus > prospect.surplus and penalty < least:
            prospect.tones, prospect.surplus, prospect.penalty = lane + 1, surplus, penalty
        least = min(least, penalty)
    for i in range(prospect.tones):
        tone = prospect.tone[i]
        outlook.wanted[tone] += 1
        prospect.next_tone = min(prospect.next_tone, tone) if i else tone
        prospect.worst_merit = outlook.standings[tone, c].merit
    return least


@inlined
def _move_past(cell: Tables, outlook: Outlook, c: int) -> None:
    """Keep the current tone out of cluster c's plan, remembering a plan that counted on it."""
    prospect, tone = outlook.prospects[c], cell.head.tone
    counted_on = prospect.next_tone == tone
    prospect.surplus_with = prospect.surplus if counted_on and not prospect.stale else _NOTHING
    prospect.penalty_with = prospect.penalty
    if counted_on or prospect.stale:
        replan(cell, outlook, c, tone + 1, prospect.tones + _GROWTH)


@inlined
def _settle(cell: Tables, outlook: Outlook) -> None:
    """Solve what `look_ahead` offered, and keep each cluster's best."""
    solve(cell)
    trials = cell.trials
    for lane in range(trials.lanes):
        cluster = cell.clusters[trials.cluster[lane]]
        prospect, price = outlook.prospects[trials.cluster[lane]], outlook.price[cell.head.tone]
        others = int(trials.tones[lane]) - cluster.held - 1
        if others == 0:
            collect(cell, lane, cluster.trial)
        for i in range(others):
            price += outlook.price[prospect.tone[i]]
        surplus = _surplus(cell, lane, price)
        better = surplus > prospect.surplus_with
        prospect.surplus_with = surplus if better else prospect.surplus_with
        prospect.penalty_with = trials.penalty[lane] if better else prospect.penalty_with


@inlined
def _may_stand_in(outlook: Outlook, c: int, tone: int) -> bool:
    prospect = outlook.prospects[c]
    near = outlook.standings[tone, c].merit > prospect.worst_merit - _NEAR
    return (prospect.tones > 1) & near & (prospect.surplus_with == _NOTHING)


@kernel
def look_ahead(cell: Tables, outlook: Outlook) -> None:
    """Plan without the current tone; then try it in each cluster, alone and in place of the
    plan's worst. This sets each cluster's `trial`, as `try_tone` would."""
    count, tone, stand_ins = occupied(cell.head), cell.head.tone, 0
    for c in range(count):
        _move_past(cell, outlook, c)
        outlook.stand_ins[stand_ins] = c
        stand_ins += _may_stand_in(outlook, c, tone)
    for first in range(0, count + stand_ins, WIDTH):
        # Each cluster has a lane of its own in `kept`, and stand-ins fill the lanes left over.
        group = with_trial_snr(
            cell, outlook.kept[first // WIDTH] if first < count else cell.trial_snr
        )
        for c in range(first, min(first + WIDTH, count)):
            cell.held[c, cell.clusters[c].held] = tone
            offer_again(group, c - first, c, cell.held[c, : cell.clusters[c].held + 1])
        for turn in range(max(first, count), min(first + WIDTH, count + stand_ins)):
            c = outlook.stand_ins[turn - count]
            prospect, held, holds = outlook.prospects[c], cell.held[c], cell.clusters[c].held
            for i in range(prospect.tones - 1):
                held[holds + 1 + i] = prospect.tone[i]
            offer(group, turn - first, c, held[: holds + prospect.tones])
        _settle(group, outlook)
