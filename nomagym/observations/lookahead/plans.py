"""What a cluster can still hope for from the tones to come.

A cluster's *plan* is the prefix of the remaining tones, by falling merit, with the best *surplus*:
the penalty that they would remove, plus their rate, minus their price. Plans ignore each other.
With queues a missed target costs nothing by itself, so plans stay empty.
"""

from nomagym.arrays import Floats
from nomagym.engine.layout import Tables
from nomagym.engine.simd.jit import inlined
from nomagym.engine.simd.lanes import WIDTH
from nomagym.engine.trials import collect, offer_in, offer_prefixes, solve, solve_in
from nomagym.observations.lookahead.state import Lookahead

_NOTHING = -1e30
_NEAR = 0.7  # in merit: a tone further below the plan's worst is not tried in its place
_GROWTH = 3  # tones by which a plan may lengthen when it is made again


@inlined
def _surplus(cell: Tables, lane: int, price: float) -> float:
    trials = cell.trials
    now = cell.clusters[trials.cluster[lane]].now
    rate = trials.sum_rate[lane] - now.sum_rate - price
    return rate / cell.head.tones + now.penalty - trials.penalty[lane]


@inlined
def _replan(cell: Tables, ahead: Lookahead, c: int, first: int, longest: int) -> float:
    """Plan up to `longest` tones from `first` on, and return the least penalty that came up."""
    cluster, plan, held = cell.clusters[c], ahead.plans[c], cell.held[c]
    for i in range(plan.tones):
        ahead.wanted[plan.tone[i]] -= 1
    plan.tones, plan.next_tone, plan.surplus, plan.stale = 0, -1, 0.0, False
    plan.penalty = least = cluster.now.penalty
    longest = min(longest, WIDTH, cell.head.tones - first)
    if longest == 0 or cell.head.tti_s or least <= plan.least_penalty + 1e-9:
        return least
    found = 0
    for tone in ahead.order[c]:
        plan.tone[found] = tone
        found += tone >= first
        if found == longest:
            break
    for lane in range(longest):
        held[cluster.held + lane] = plan.tone[lane]
    offer_prefixes(cell, c, held[: cluster.held + longest], longest)
    solve(cell)
    price = 0.0
    for lane in range(longest):
        price += ahead.price[plan.tone[lane]]
        surplus, penalty = _surplus(cell, lane, price), cell.trials.penalty[lane]
        if surplus > plan.surplus and penalty < least:
            plan.tones, plan.surplus, plan.penalty = lane + 1, surplus, penalty
        least = min(least, penalty)
    for i in range(plan.tones):
        tone = plan.tone[i]
        ahead.wanted[tone] += 1
        plan.next_tone = min(plan.next_tone, tone) if i else tone
        plan.worst_merit = ahead.scores[tone, c].merit
    return least


@inlined
def _move_past(cell: Tables, ahead: Lookahead, c: int) -> None:
    """Keep the current tone out of cluster c's plan, remembering a plan that counted on it."""
    plan, tone = ahead.plans[c], cell.head.tone
    for first in range(1 if tone else 0, 2):  # a TTI begins with a plan over all its tones
        counted_on = plan.next_tone == tone
        plan.surplus_with = plan.surplus if counted_on and not plan.stale else _NOTHING
        plan.penalty_with = plan.penalty
        if counted_on or plan.stale or first == 0:
            least = _replan(cell, ahead, c, tone + first, plan.tones + _GROWTH if first else WIDTH)
            plan.least_penalty = plan.least_penalty if first else least


@inlined
def _settle(cell: Tables, ahead: Lookahead, snr: Floats) -> None:
    """Solve what `look_ahead` offered, and keep each cluster's best."""
    solve_in(cell, snr)
    trials = cell.trials
    for lane in range(trials.lanes):
        cluster = cell.clusters[trials.cluster[lane]]
        plan, price = ahead.plans[trials.cluster[lane]], ahead.price[cell.head.tone]
        others = int(trials.tones[lane]) - cluster.held - 1
        if others == 0:
            collect(cell, lane, cluster.trial)
        for i in range(others):
            price += ahead.price[plan.tone[i]]
        surplus = _surplus(cell, lane, price)
        better = surplus > plan.surplus_with
        plan.surplus_with = surplus if better else plan.surplus_with
        plan.penalty_with = trials.penalty[lane] if better else plan.penalty_with


@inlined
def _may_stand_in(ahead: Lookahead, c: int, tone: int) -> bool:
    plan = ahead.plans[c]
    near = ahead.scores[tone, c].merit > plan.worst_merit - _NEAR
    return (plan.tones > 1) & near & (plan.surplus_with == _NOTHING)


@inlined
def look_ahead(cell: Tables, ahead: Lookahead) -> None:
    """Plan without the current tone; then try it in each cluster, alone and in place of the
    plan's worst. This sets each cluster's `trial`, as `try_tone` would."""
    count, tone, stand_ins = cell.head.occupied, cell.head.tone, 0
    for c in range(count):
        _move_past(cell, ahead, c)
        ahead.stand_ins[stand_ins] = c
        stand_ins += _may_stand_in(ahead, c, tone)
    for first in range(0, count + stand_ins, WIDTH):
        # Each cluster has a lane of its own in `kept`, and stand-ins fill the lanes left over.
        snr = ahead.kept[first // WIDTH] if first < count else cell.trial_snr
        for c in range(first, min(first + WIDTH, count)):
            held, holds = cell.held[c], cell.clusters[c].held
            held[holds] = tone
            offer_in(cell, snr, c - first, c, held[: holds + 1], holds)
        for turn in range(max(first, count), min(first + WIDTH, count + stand_ins)):
            c = ahead.stand_ins[turn - count]
            plan, held, holds = ahead.plans[c], cell.held[c], cell.clusters[c].held
            for i in range(plan.tones - 1):
                held[holds + 1 + i] = plan.tone[i]
            offer_in(cell, snr, turn - first, c, held[: holds + plan.tones], 0)
        _settle(cell, ahead, snr)
