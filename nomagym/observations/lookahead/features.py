"""The per-tone observation: a row for each cluster, in docs/background/planner.md's terms."""

import collections
import math
from typing import Any

import numpy as np

from nomagym.arrays import Floats32
from nomagym.engine.layout import Tables
from nomagym.engine.simd.jit import inlined
from nomagym.engine.simd.lanes import WIDTH
from nomagym.observations.lookahead import leftover
from nomagym.observations.lookahead.state import Lookahead
from nomagym.observations.scaling import clipped, ttis_left

# Each column's name, the factor that brings it to about 1, and its value. "It" is the cluster.
_OWN = {
    "present": 1.0,  # 1 for a cluster with members
    "reward_gain": 0.5,  # the change in reward if it gets this tone
    "rate_gain": 1.0,  # the change in its rate, over the number of tones
    "rate_lead": 0.25,  # that change in rate, less the largest of any cluster
    "rate_over_price": 0.25,  # that change in rate, less the price
    "reward_over_price": 4.0,  # the same, over the number of tones
    "penalty": 0.25,  # its penalty for unmet targets now
    "penalty_after": 0.25,  # with this tone
    "least_penalty": 0.25,  # the least on any prefix of its best tones, as the TTI began
    "missed_urllc": 1.0,  # its unsatisfied URLLC members now
    "missed_urllc_after": 1.0,  # with this tone
    "shortfall": 0.5,  # the missing fractions of its targets, weighted like the penalty
    "shortfall_after": 0.5,  # with this tone
    "held": 2.0,  # n / (n + 3), for the n tones it holds
    "mean_edge_after": 0.25,  # its rate per tone with this one, less the mean price from here on
    "bulk_edge": 0.33,  # its rate per tone if it took many, less that price
    "free_edge": 0.25,  # the same, if no member had to hold back for another
    "lead_ease": 0.25,  # ln of the first member's mean SNR over what it needs on three tones
    "lead_fade": 0.5,  # ln of the first member's SNR here over its mean
    "tightness": 0.5,  # ln of the largest need over mean SNR among the members
    "merit": 1.0,  # this tone's merit, less the mean
    "merit_lead": 1.0,  # less the best to come
    "merit_over_plan": 1.0,  # less the plan's worst; 0 without a plan
    "merit_rank": 2.0,  # b / (b + 3), for the b tones to come with more merit
    "edge_lead": 0.5,  # this tone's edge, less the best to come
    "edge_rank": 2.0,  # b / (b + 3), for the b tones to come with more edge
    "plan_tones": 0.25,  # tones in the plan
    "plan_surplus": 0.5,  # its surplus
    "plan_penalty": 0.25,  # the penalty that it leaves
    "plan_rivals": 1.0,  # how many other plans count on each of its tones, on average
    "plan_gain": 1.0,  # the surplus with this tone, alone or in a plan, less the plan's without it
    "plan_gain_fine": 0.25,  # the same, times the number of tones
    "plan_penalty_gain": 0.5,  # how much less penalty that leaves
}
_SHARED = {
    "tones_left": 1.0,  # the share of tones left, with this one
    "log_tones_left": 0.33,  # ln of their number
    "tone_weight": 12.0,  # 1 over the number of tones
    "crowding": 2.0,  # clusters in use / (clusters in use + tones)
    "demand": 2.0,  # planned tones / (planned tones + tones left)
    "spare_tones": 0.125,  # tones left, less planned tones
    "price": 2.0,  # the mean price from here on, over the number of tones
    "price_lead": 0.5,  # this tone's price, less that mean
    "ttis_left": 1.0,  # the share of the episode after this TTI; 0 with traffic
}
FEATURES = (*_OWN, *_SHARED)
QUEUE_FEATURES = tuple(leftover.COLUMNS)
SCALES = np.array([*_OWN.values(), *_SHARED.values(), *leftover.COLUMNS.values()], np.float32)
_FIRST_SHARED, _FIRST_QUEUE = len(_OWN), len(FEATURES)

Columns = collections.namedtuple("Columns", FEATURES + QUEUE_FEATURES)  # type: ignore[misc]
COLUMN: Any = Columns(*range(len(SCALES)))


def row_width(queues: bool) -> int:
    """Return the number of features in a cluster's row."""
    return len(FEATURES) + queues * len(QUEUE_FEATURES)


@inlined
def _this_tone(cell: Tables, ahead: Lookahead, c: int, most_rate: float, row: Floats32) -> None:
    """Write what this tone alone would do for cluster c."""
    head, cluster = cell.head, cell.clusters[c]
    now, trial = cluster.now, cluster.trial
    rate_gain = trial.sum_rate - now.sum_rate
    over_price = rate_gain - ahead.price[head.tone]
    row[COLUMN.present] = 1.0
    row[COLUMN.reward_gain] = trial.reward - now.reward
    row[COLUMN.rate_gain], row[COLUMN.rate_lead] = rate_gain / head.tones, rate_gain - most_rate
    row[COLUMN.rate_over_price], row[COLUMN.reward_over_price] = over_price, over_price / head.tones
    row[COLUMN.penalty], row[COLUMN.penalty_after] = now.penalty, trial.penalty
    row[COLUMN.missed_urllc], row[COLUMN.missed_urllc_after] = now.missed_urllc, trial.missed_urllc
    row[COLUMN.shortfall], row[COLUMN.shortfall_after] = now.shortfall, trial.shortfall
    row[COLUMN.mean_edge_after] = trial.sum_rate / (cluster.held + 1) - ahead.price_ahead[head.tone]
    row[COLUMN.held] = cluster.held / (cluster.held + 3.0)


@inlined
def _tones_ahead(cell: Tables, ahead: Lookahead, c: int, row: Floats32) -> None:
    """Write how this tone compares, for cluster c, with those to come."""
    plan, score = ahead.plans[c], ahead.scores[cell.head.tone, c]
    row[COLUMN.least_penalty], row[COLUMN.tightness] = plan.least_penalty, plan.tightness
    price = ahead.price_ahead[cell.head.tone]
    row[COLUMN.bulk_edge], row[COLUMN.free_edge] = (
        plan.bulk_rate - price,
        plan.free_rate - price,
    )
    row[COLUMN.lead_ease], row[COLUMN.lead_fade] = plan.lead_ease, score.lead_fade
    row[COLUMN.merit] = score.merit
    row[COLUMN.merit_lead], row[COLUMN.merit_rank] = score.merit_lead, score.merit_rank
    row[COLUMN.edge_lead], row[COLUMN.edge_rank] = score.edge_lead, score.edge_rank
    row[COLUMN.merit_over_plan] = score.merit - plan.worst_merit if plan.tones else 0.0
    rivals = 0
    for i in range(WIDTH):
        rivals += (ahead.wanted[plan.tone[i]] - 1) * (i < plan.tones)
    row[COLUMN.plan_rivals] = rivals / max(plan.tones, 1)
    row[COLUMN.plan_tones], row[COLUMN.plan_surplus] = plan.tones, plan.surplus
    row[COLUMN.plan_penalty] = plan.penalty
    row[COLUMN.plan_gain] = plan.surplus_with - plan.surplus
    row[COLUMN.plan_gain_fine] = (plan.surplus_with - plan.surplus) * cell.head.tones
    row[COLUMN.plan_penalty_gain] = plan.penalty - plan.penalty_with


@inlined
def _whole_cell(cell: Tables, ahead: Lookahead, row: Floats32) -> None:
    """Write the columns that are the same in every row."""
    head = cell.head
    left, planned, price = head.tones - head.tone, 0, ahead.price_ahead[head.tone]
    for c in range(head.occupied):
        planned += ahead.plans[c].tones
    row[COLUMN.tones_left], row[COLUMN.log_tones_left] = left / head.tones, math.log(left)
    row[COLUMN.tone_weight] = 1.0 / head.tones
    row[COLUMN.crowding] = head.occupied / (head.occupied + head.tones)
    row[COLUMN.demand], row[COLUMN.spare_tones] = planned / (planned + left), left - planned
    row[COLUMN.price] = price / head.tones
    row[COLUMN.price_lead] = ahead.price[head.tone] - price
    row[COLUMN.ttis_left] = ttis_left(head)


@inlined
def write_features(cell: Tables, ahead: Lookahead, flat: Floats32, queue_width: int | None) -> None:
    """Write the rows, after `look_ahead`. Those of empty clusters stay zero through a TTI.

    Without queues `queue_width` is None, and numba does not compile their part.
    """
    count, most_rate, width = cell.head.occupied, -math.inf, _FIRST_QUEUE
    if queue_width is not None:
        width += queue_width
    for i in range(0 if cell.head.tone else len(ahead.scales)):
        flat[i] = 0.0
    for c in range(count):
        most_rate = max(most_rate, cell.clusters[c].trial.sum_rate - cell.clusters[c].now.sum_rate)
    start = cell.clusters[0].label * width if count else 0
    first_row, end = flat[start:], width
    _whole_cell(cell, ahead, first_row)
    for c in range(count):
        end = (cell.clusters[c].label + 1) * width
        row = flat[end - width : end]
        _this_tone(cell, ahead, c, most_rate, row)
        _tones_ahead(cell, ahead, c, row)
        for i in range(_FIRST_SHARED, _FIRST_QUEUE):
            row[i] = first_row[i]
        if queue_width is not None:
            leftover.write_leftover(cell, ahead.plans[c], c, row[_FIRST_QUEUE:])
    for i in range(end):
        flat[i] = clipped(flat[i] * ahead.scales[i]) if count else 0.0
