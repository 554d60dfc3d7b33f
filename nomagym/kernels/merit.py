"""Rough scores, made once per TTI, of how well each tone suits each cluster.

They order tones and set a going rate for the observation; no reward depends on them.

- A tone's *price* is the most rate that any cluster could draw from it as one more of many.
- A cluster's *edge* on a tone is its own rate there, less the price.
- Its *merit* is highest on tones that serve the cluster alone, in order of edge; then on those
  where its needy members are strongest.

Each lane holds one cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from nomagym.arrays import Floats, Floats32, Records
from nomagym.kernels.jit import inlined, kernel, spliced
from nomagym.kernels.lanes import WIDTH, Lanes, broadcast, greater, lesser, load, store, where
from nomagym.kernels.layout import Record, Tables, Tones, occupied, record
from nomagym.kernels.leftover import MEASURES
from nomagym.kernels.maths import LN2, exp2m1, log
from nomagym.kernels.trials import offer
from nomagym.limits import MAX_CLUSTER_SIZE

_FEW = 3.0  # tones: about what a cluster needs when one is not enough

# One cluster's prospects. See `nomagym.kernels.plan`.
PROSPECT = record(
    tone=(np.uint16, (WIDTH,)),
    tones=np.int32,
    next_tone=np.int32,  # the first of them to come up
    stale=np.bool_,
    surplus=np.float64,
    penalty=np.float64,
    least_penalty=np.float64,
    worst_merit=np.float64,
    surplus_with=np.float64,  # if the cluster gets the current tone
    penalty_with=np.float64,
    tightness=np.float32,
    lead_ease=np.float32,  # the log of the first member's mean SNR over what it needs
    bulk_rate=np.float32,  # per tone, if the cluster took many
    free_rate=np.float32,  # the same, if no member had to hold back for another
    tone_rate=(np.float32, (MAX_CLUSTER_SIZE,)),  # of a member alone on an average tone
    leftover=(np.float32, (2, 2, MEASURES)),  # now and after; see `nomagym.kernels.leftover`
)

# One tone as one cluster sees it. A lead is over the best tone to come; a rank counts better ones.
STANDING = record(
    merit=np.float32,
    merit_lead=np.float32,
    merit_rank=np.float32,
    edge_lead=np.float32,
    edge_rank=np.float32,
    lead_fade=np.float32,  # the log of the first member's SNR over its mean
)


class Outlook(NamedTuple):
    """What the per-tone observation keeps between steps. Each array has a leading axis of rows."""

    prospects: Records  # [cluster] PROSPECT
    standings: Records  # [tone, cluster] STANDING
    order: Tones  # [cluster, i]: the tones by falling merit
    kept: Floats  # [cluster // WIDTH, i, member, cluster % WIDTH]: SNRs on the tones held
    price: Floats  # [tone]
    price_ahead: Floats  # [tone]: the mean price from this tone on
    holder: Records  # [tone]: the cluster that was given it
    wanted: Records  # [tone]: how many plans count on it
    # Like a board's bench, the next two belong to a thread.
    scratch: Floats  # [2, tone, lane]
    stand_ins: Records  # [cluster]
    scales: Floats32  # of the observation; the same for all rows


@spliced
def outlook_at(outlooks: Outlook, row: int, bench: int) -> Outlook:
    """Return the outlook of one row."""
    return Outlook(
        outlooks.prospects[row],
        outlooks.standings[row],
        outlooks.order[row],
        outlooks.kept[row],
        outlooks.price[row],
        outlooks.price_ahead[row],
        outlooks.holder[row],
        outlooks.wanted[row],
        outlooks.scratch[bench],
        outlooks.stand_ins[bench],
        outlooks.scales,
    )


@inlined
def _offer_all_tones(cell: Tables, every_tone: Tones, first: int) -> int:
    """Put clusters from `first` on in the lanes. Set `cap` to the members' mean SNRs, and drop the
    targets that no tones could meet. Return the number of lanes."""
    trials, snr = cell.trials, cell.trial_snr
    lanes = min(WIDTH, occupied(cell.head) - first)
    for lane in range(lanes):
        offer(cell, lane, first + lane, every_tone)
    for j in range(snr.shape[1]):
        total = best = broadcast(0.0)
        for tone in range(len(snr)):
            total, best = total + load(snr[tone, j]), greater(best, load(snr[tone, j]))
        target = load(trials.target[j])
        store(trials.cap[j], total / len(snr))
        store(trials.target[j], where(target * LN2 < best, target, 0.0))
    return lanes


@inlined
def _flat_needs(trials: Record, size: int, tones: float, bearable: Floats, need: Floats) -> None:
    """For this many flat tones, set each member's 1 / SINR and the SNR that it needs."""
    heard = broadcast(1.0)
    for j in range(size - 1, -1, -1):
        g = exp2m1(lesser(load(trials.target[j]) / tones, 60.0))
        store(bearable[j], 1.0 / g)
        store(need[j], lesser(g * heard * tones, 1e30))
        heard += where(load(trials.urllc) > j, load(trials.cap[j]) / tones, g * heard)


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
def _raise_prices(cell: Tables, outlook: Outlook, first: int, lanes: int) -> None:
    trials, snr, rates = cell.trials, cell.trial_snr, outlook.scratch[0]
    many = max(len(snr) / 3.0, 1.0)  # about what the cluster that takes the spare tones gets
    _flat_needs(trials, snr.shape[1], many, trials.g, trials.later)
    bulk = free = broadcast(0.0)
    for tone in range(len(snr)):
        rate = _marginal_rate(_received(snr[tone], many, trials.g))
        store(rates[tone], rate)
        bulk += rate
    for j in range(snr.shape[1]):
        free += load(trials.cap[j])
    store(trials.reward, bulk / len(snr))
    store(trials.sum_rate, _marginal_rate(free / many))
    for lane in range(lanes):
        prospect = outlook.prospects[first + lane]
        prospect.bulk_rate, prospect.free_rate = trials.reward[lane], trials.sum_rate[lane]
        # Queues cap what the strongest cluster can use, so with them spare rate has no price.
        for tone in range(0 if cell.head.tti_s else len(snr)):
            outlook.price[tone] = max(outlook.price[tone], rates[tone, lane])


@inlined
def _marginal_rate(total: Lanes) -> Lanes:
    """Return the rate of one tone more, less what spreading the power costs on the others."""
    return (log(1.0 + total) - total / (1.0 + total)) * (1.0 / LN2)


@inlined
def _weigh_members(trials: Record, size: int, need: Floats, weights: Floats) -> Lanes:
    """Weigh each member by how near its need is to its mean SNR; return the log of the nearest."""
    tightest = broadcast(0.01)
    for j in range(size):
        tightness = lesser(load(need[j]) / (load(trials.cap[j]) + 1e-300), 100.0)
        store(weights[j], tightness * tightness / (1.0 + tightness * tightness))
        tightest = greater(tightness, tightest)
    return log(tightest)


@inlined
def _score(cell: Tables, price: Floats, merits: Floats, edges: Floats) -> None:
    """Set merit and edge, [tone, lane]; and tightness and ease, in `trials.reward` and `sum_rate`.

    Admission goes by geometric means, so a tone's use to the needy is a sum of log SNRs.
    """
    trials, snr, size = cell.trials, cell.trial_snr, cell.snr.shape[2]
    bearable_one, need_one, bearable_few, weights = trials.g, trials.later, trials.used, trials.rate
    _flat_needs(trials, size, 1.0, bearable_one, need_one)
    _flat_needs(trials, size, _FEW, bearable_few, weights)
    store(trials.sum_rate, log(load(trials.cap[0]) / greater(load(weights[0]), 1e-3) + 1e-3))
    store(trials.reward, _weigh_members(trials, size, weights, weights))
    best_use, worst_edge = broadcast(-math.inf), broadcast(math.inf)
    for tone in range(len(snr)):
        alone, use = broadcast(0.0) < 1.0, broadcast(0.0)
        for j in range(size):
            gain = load(snr[tone, j])
            alone = alone & (gain >= load(need_one[j]))
            use += load(weights[j]) * log(gain + 1e-4 * load(trials.cap[j]) + 1e-300)
        one, few = _received(snr[tone], 1.0, bearable_one), _received(snr[tone], _FEW, bearable_few)
        edge = log(1.0 + where(alone, one, few)) * (1.0 / LN2) - price[tone]
        use += edge * (0.5 / len(snr))
        store(edges[tone], edge)
        store(merits[tone], where(alone, math.inf, use))
        best_use, worst_edge = greater(best_use, use), lesser(worst_edge, edge)
    for tone in range(len(snr)):
        use, by_edge = load(merits[tone]), 0.3 + 0.25 * (load(edges[tone]) - worst_edge)
        store(merits[tone], where(use < math.inf, use - best_use, by_edge))


@inlined
def _stand(cell: Tables, outlook: Outlook, first: int, lanes: int) -> None:
    """Set the standings and the order of tones from the scores in `scratch`."""
    merits, edges, results = outlook.scratch[0], outlook.scratch[1], cell.trials.rate
    per_mean = 1.0 / (load(cell.trials.cap[0]) + 1e-300)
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
        store(results[0], merit - mean)
        store(results[1], lesser(merit - best_merit, 2.0))
        store(results[2], merit_rank / (merit_rank + 3.0))
        store(results[3], lesser(edge - best_edge, 6.0))
        store(results[4], edge_rank / (edge_rank + 3.0))
        store(results[5], log(load(cell.trial_snr[tone, 0]) * per_mean + 1e-3))
        store(results[6], before + merit_rank)
        for lane in range(lanes):
            s, found = outlook.standings[tone, first + lane], results[:, lane]
            s.merit, s.merit_lead, s.merit_rank = found[0], found[1], found[2]
            s.edge_lead, s.edge_rank, s.lead_fade = found[3], found[4], found[5]
            outlook.order[first + lane, int(found[6])] = tone
        best_merit, best_edge = greater(best_merit, merit), greater(best_edge, edge)


@kernel
def score_tones(cell: Tables, outlook: Outlook) -> None:
    """Set the price of each tone, and its standing with each cluster. No tone may be held yet."""
    head, trials, price, every_tone = cell.head, cell.trials, outlook.price, cell.held[0]
    for tone in range(head.tones):
        every_tone[tone], price[tone] = tone, 0.0
    for first in range(0, occupied(head), WIDTH):
        _raise_prices(cell, outlook, first, _offer_all_tones(cell, every_tone, first))
    prices = 0.0
    for tone in range(head.tones - 1, -1, -1):
        prices += price[tone]
        outlook.price_ahead[tone] = prices / (head.tones - tone)
    for first in range(0, occupied(head), WIDTH):
        lanes = _offer_all_tones(cell, every_tone, first)
        _score(cell, price, outlook.scratch[0], outlook.scratch[1])
        for j in range(cell.snr.shape[2]):
            store(trials.rate[j], log(1.0 + load(trials.cap[j])) * (1.0 / LN2))
        for lane in range(lanes):
            prospect = outlook.prospects[first + lane]
            prospect.tightness, prospect.lead_ease = trials.reward[lane], trials.sum_rate[lane]
            for j in range(cell.snr.shape[2]):
                prospect.tone_rate[j] = trials.rate[j, lane]
        _stand(cell, outlook, first, lanes)
