"""Rough scores, made once per TTI, of how well each tone suits each cluster.

- A tone's *price* is the largest, over the clusters, of (ln(1 + x) - x / (1 + x)) / ln 2. Here x is
  the SNR that the cluster would receive on it while holding a third of all tones. That is the
  tone's rate, less what spreading the power over one tone more costs on the others.
- A cluster's *edge* on a tone is its own rate there, less the price.
- Its *merit* is highest on tones that serve the cluster alone, in order of edge; then on those
  where its needy members are strongest.

Each lane holds one cluster.
"""

import math

from nomagym.arrays import Floats, Ints
from nomagym.engine.layout import Directory, Record, Tables, at
from nomagym.engine.rates import safe_target
from nomagym.engine.simd.jit import inlined, kernel
from nomagym.engine.simd.lanes import WIDTH, Lanes, broadcast, greater, lesser, load, store, where
from nomagym.engine.simd.maths import LN2, exp2m1, log
from nomagym.engine.trials import allow_interrupt, offer
from nomagym.observations.lookahead.state import Lookahead, ahead_at

_FEW = 3.0  # tones: about what a cluster needs when one is not enough
_SLOW = 256  # tones, from which ranking them takes long enough to look for a Ctrl-C


@inlined
def _offer_all_tones(cell: Tables, mean_snr: Floats, first: int) -> int:
    """Put clusters from `first` on in the lanes. Set the members' mean SNRs, and drop the targets
    that no tones could meet. Return the number of lanes."""
    trials, snr = cell.trials, cell.trial_snr
    lanes = min(WIDTH, cell.head.occupied - first)
    for lane in range(lanes):
        offer(cell, lane, first + lane, cell.held[0])
    for j in range(snr.shape[1]):
        total = best = broadcast(0.0)
        for tone in range(len(snr)):
            total, best = total + load(snr[tone, j]), greater(best, load(snr[tone, j]))
        target = load(trials.target[j])
        store(mean_snr[j], total / len(snr))
        store(trials.target[j], where(target * (LN2 * cell.head.margin) < best, target, 0.0))
    return lanes


@inlined
def _flat_needs(cell: Tables, work: Record, tones: float, bearable: Floats, need: Floats) -> None:
    """For this many flat tones, set each member's 1 / SINR and the SNR that it needs."""
    trials, heard = cell.trials, broadcast(1.0)
    for j in range(cell.snr.shape[2] - 1, -1, -1):
        target = safe_target(cell.head, trials, j, broadcast(tones))
        g = exp2m1(lesser(target / tones, 60.0)) * cell.head.margin
        store(bearable[j], 1.0 / g)
        store(need[j], lesser(g * heard * tones, 1e30))
        heard += where(load(trials.urllc) > j, load(work.mean_snr[j]) / tones, g * heard)


@inlined
def _received(snr: Floats, tones: float, bearable: Floats) -> Lanes:
    """Return a cluster's total received SNR on `tones` tones like this one, `snr[member]`."""
    total = broadcast(0.0)
    for j in range(len(snr) - 1, -1, -1):
        cap = load(snr[j]) * (1.0 / tones)
        room = cap * load(bearable[j]) - 1.0
        total = cap + where(room >= 0.0, lesser(total, room), total)
    return total


@inlined
def _marginal_rate(total: Lanes) -> Lanes:
    return (log(1.0 + total) - total / (1.0 + total)) * (1.0 / LN2)


@inlined
def _raise_prices(cell: Tables, ahead: Lookahead, first: int, lanes: int) -> None:
    snr, work, rates = cell.trial_snr, ahead.working, ahead.edges
    many = max(len(snr) / 3.0, 1.0)  # about what the cluster that takes the spare tones gets
    _flat_needs(cell, work, many, work.bearable_few, work.need_few)
    bulk = free = broadcast(0.0)
    for tone in range(len(snr)):
        rate = _marginal_rate(_received(snr[tone], many, work.bearable_few))
        store(rates[tone], rate)
        bulk += rate
    for j in range(snr.shape[1]):
        free += load(work.mean_snr[j])
    store(work.bulk_rate, bulk / len(snr))
    store(work.free_rate, _marginal_rate(free / many))
    for lane in range(lanes):
        plan = ahead.plans[first + lane]
        plan.bulk_rate, plan.free_rate = work.bulk_rate[lane], work.free_rate[lane]
        # Queues cap what the strongest cluster can use, so with them spare rate has no price.
        for tone in range(0 if cell.head.tti_s else len(snr)):
            ahead.price[tone] = max(ahead.price[tone], rates[tone, lane])


@inlined
def _weigh_members(cell: Tables, ahead: Lookahead, first: int, lanes: int) -> None:
    """Weigh each member by how near its need is to its mean SNR, and begin the clusters' plans."""
    work, size, tightest = ahead.working, cell.snr.shape[2], broadcast(0.01)
    _flat_needs(cell, work, 1.0, work.bearable_one, work.need_one)
    _flat_needs(cell, work, _FEW, work.bearable_few, work.need_few)
    for j in range(size):
        tightness = lesser(load(work.need_few[j]) / (load(work.mean_snr[j]) + 1e-300), 100.0)
        store(work.weight[j], tightness * tightness / (1.0 + tightness * tightness))
        store(work.tone_rate[j], log(1.0 + load(work.mean_snr[j])) * (1.0 / LN2))
        tightest = greater(tightness, tightest)
    ease = load(work.mean_snr[0]) / greater(load(work.need_few[0]), 1e-3)
    store(work.lead_ease, log(ease + 1e-3))
    store(work.tightness, log(tightest))
    for lane in range(lanes):
        plan = ahead.plans[first + lane]
        plan.tones, plan.least_penalty = 0, 0.0
        plan.tightness, plan.lead_ease = work.tightness[lane], work.lead_ease[lane]
        for j in range(size):
            plan.tone_rate[j] = work.tone_rate[j, lane]


@inlined
def _score(cell: Tables, ahead: Lookahead) -> None:
    """Set merits and edges. Admission goes by geometric means, so use is a sum of log SNRs."""
    snr, work, merits, edges = cell.trial_snr, ahead.working, ahead.merits, ahead.edges
    best_use, worst_edge = broadcast(-math.inf), broadcast(math.inf)
    for tone in range(len(snr)):
        alone, use = broadcast(0.0) < 1.0, broadcast(0.0)
        for j in range(snr.shape[1]):
            gain = load(snr[tone, j])
            alone = alone & (gain >= load(work.need_one[j]))
            use += load(work.weight[j]) * log(gain + 1e-4 * load(work.mean_snr[j]) + 1e-300)
        one = _received(snr[tone], 1.0, work.bearable_one)
        few = _received(snr[tone], _FEW, work.bearable_few)
        edge = log(1.0 + where(alone, one, few)) * (1.0 / LN2) - ahead.price[tone]
        use += edge * (0.5 / len(snr))
        store(edges[tone], edge)
        store(merits[tone], where(alone, math.inf, use))
        best_use, worst_edge = greater(best_use, use), lesser(worst_edge, edge)
    for tone in range(len(snr)):
        use, by_edge = load(merits[tone]), 0.3 + 0.25 * (load(edges[tone]) - worst_edge)
        store(merits[tone], where(use < math.inf, use - best_use, by_edge))


@inlined
def _rank(cell: Tables, ahead: Lookahead, first: int, lanes: int) -> None:
    """Set each tone's `scores`, and the clusters' order of tones, from the merits and edges."""
    work, merits, edges = ahead.working, ahead.merits, ahead.edges
    per_mean = 1.0 / (load(work.mean_snr[0]) + 1e-300)
    count, mean = len(merits), broadcast(0.0)
    for tone in range(count):
        mean += load(merits[tone]) * (1.0 / count)
    best_merit = best_edge = broadcast(-math.inf)
    for tone in range(count - 1, -1, -1):
        merit, edge = load(merits[tone]), load(edges[tone])
        merit_rank = edge_rank = before = broadcast(0.0)
        for later in range(tone + 1, count):
            merit_rank = where(load(merits[later]) > merit, merit_rank + 1.0, merit_rank)
            edge_rank = where(load(edges[later]) > edge, edge_rank + 1.0, edge_rank)
        for earlier in range(tone):
            before = where(load(merits[earlier]) >= merit, before + 1.0, before)
        store(work.merit, merit - mean)
        store(work.merit_lead, lesser(merit - best_merit, 2.0))
        store(work.merit_rank, merit_rank / (merit_rank + 3.0))
        store(work.edge_lead, lesser(edge - best_edge, 6.0))
        store(work.edge_rank, edge_rank / (edge_rank + 3.0))
        store(work.lead_fade, log(load(cell.trial_snr[tone, 0]) * per_mean + 1e-3))
        store(work.place, before + merit_rank)
        for lane in range(lanes):
            score = ahead.scores[tone, first + lane]
            score.merit, score.merit_lead = work.merit[lane], work.merit_lead[lane]
            score.merit_rank, score.edge_rank = work.merit_rank[lane], work.edge_rank[lane]
            score.edge_lead, score.lead_fade = work.edge_lead[lane], work.lead_fade[lane]
            ahead.order[first + lane, int(work.place[lane])] = tone
        best_merit, best_edge = greater(best_merit, merit), greater(best_edge, edge)


@kernel
def score_tones(directory: Directory, state: Directory, rows: Ints) -> None:
    """Set each tone's price, and its scores with each cluster. No tone may be held yet."""
    for row in rows:
        cell, ahead = at(directory, row, rows[0]), ahead_at(state, row, rows[0])
        head, mean_snr, prices = cell.head, ahead.working.mean_snr, 0.0
        for tone in range(head.tones):
            cell.held[0, tone], ahead.price[tone], ahead.wanted[tone] = tone, 0.0, 0
        for first in range(0, head.occupied, WIDTH):
            _raise_prices(cell, ahead, first, _offer_all_tones(cell, mean_snr, first))
        for tone in range(head.tones - 1, -1, -1):
            prices += ahead.price[tone]
            ahead.price_ahead[tone] = prices / (head.tones - tone)
        for first in range(0, head.occupied, WIDTH):
            lanes = _offer_all_tones(cell, mean_snr, first)
            _weigh_members(cell, ahead, first, lanes)
            _score(cell, ahead)
            _rank(cell, ahead, first, lanes)
            if head.tones >= _SLOW:
                allow_interrupt()
