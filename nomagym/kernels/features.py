"""The per-tone observation: a row of features for each cluster. docs/environments.md lists them."""

import collections
import math
from typing import Any

import numpy as np

from nomagym.arrays import Floats32
from nomagym.kernels import leftover
from nomagym.kernels.jit import inlined, kernel
from nomagym.kernels.lanes import WIDTH
from nomagym.kernels.layout import Record, Tables, occupied
from nomagym.kernels.merit import Outlook
from nomagym.kernels.plan import look_ahead

BOUND = 5.0  # every observation is clipped to +-BOUND

# Each column's name, and the factor that brings it to about 1.
_OWN = {
    "present": 1.0,
    "reward_gain": 0.5,
    "rate_gain": 1.0,
    "rate_lead": 0.25,
    "rate_over_price": 0.25,
    "reward_over_price": 4.0,
    "penalty": 0.25,
    "penalty_after": 0.25,
    "least_penalty": 0.25,
    "missed_urllc": 1.0,
    "missed_urllc_after": 1.0,
    "shortfall": 0.5,
    "shortfall_after": 0.5,
    "held": 2.0,
    "mean_edge_after": 0.25,
    "bulk_edge": 0.33,
    "free_edge": 0.25,
    "lead_ease": 0.25,
    "lead_fade": 0.5,
    "tightness": 0.5,
    "merit": 1.0,
    "merit_lead": 1.0,
    "merit_over_plan": 1.0,
    "merit_rank": 2.0,
    "edge_lead": 0.5,
    "edge_rank": 2.0,
    "plan_tones": 0.25,
    "plan_surplus": 0.5,
    "plan_penalty": 0.25,
    "plan_rivals": 1.0,
    "plan_gain": 1.0,
    "plan_gain_fine": 0.25,
    "plan_penalty_gain": 0.5,
}
_SHARED = {
    "tones_left": 1.0,
    "log_tones_left": 0.33,
    "tone_weight": 12.0,
    "crowding": 2.0,
    "demand": 2.0,
    "spare_tones": 0.125,
    "price": 2.0,
    "price_lead": 0.5,
    "ttis_left": 1.0,
}
FEATURES = (*_OWN, *_SHARED)
QUEUE_FEATURES = tuple(leftover.COLUMNS)
SCALES = np.array([*_OWN.values(), *_SHARED.values(), *leftover.COLUMNS.values()], np.float32)
_FIRST_SHARED, _FIRST_QUEUE = len(_OWN), len(FEATURES)

Columns = collections.namedtuple("Columns", FEATURES + QUEUE_FEATURES)  # type: ignore[misc]
COLUMN: Any = Columns(*range(len(SCALES)))


@inlined
def clipped(value: Any) -> Any:
    """Return `value` within the observation space."""
    return min(max(value, np.float32(-BOUND)), np.float32(BOUND))


@inlined
def ttis_left(head: Record) -> float:
    """Return the share of the episode that follows this TTI; 0 where traffic is endless."""
    return 0.0 if head.endless else (head.ttis - 1 - head.tti) / head.ttis


@inlined
def _this_tone(cell: Tables, outlook: Outlook, c: int, most_rate: float, row: Floats32) -> None:
    """Write what this tone alone would do for cluster c."""
    head, cluster = cell.head, cell.clusters[c]
    now, trial = cluster.now, cluster.trial
    rate_gain = trial.sum_rate - now.sum_rate
    over_price = rate_gain - outlook.price[head.tone]
    row[COLUMN.present] = 1.0
    row[COLUMN.reward_gain] = trial.reward - now.reward
    row[COLUMN.rate_gain], row[COLUMN.rate_lead] = rate_gain / head.tones, rate_gain - most_rate
    row[COLUMN.rate_over_price], row[COLUMN.reward_over_price] = over_price, over_price / head.tones
    row[COLUMN.penalty], row[COLUMN.penalty_after] = now.penalty, trial.penalty
    row[COLUMN.missed_urllc], row[COLUMN.missed_urllc_after] = now.missed_urllc, trial.missed_urllc
    row[COLUMN.shortfall], row[COLUMN.shortfall_after] = now.shortfall, trial.shortfall
    row[COLUMN.mean_edge_after] = (
        trial.sum_rate / (cluster.held + 1) - outlook.price_ahead[head.tone]
    )
    row[COLUMN.held] = cluster.held / (cluster.held + 3.0)


@inlined
def _tones_ahead(cell: Tables, outlook: Outlook, c: int, row: Floats32) -> None:
    """Write how this tone compares, for cluster c, with those to come."""
    prospect, standing = outlook.prospects[c], outlook.standings[cell.head.tone, c]
    row[COLUMN.least_penalty], row[COLUMN.tightness] = prospect.least_penalty, prospect.tightness
    price = outlook.price_ahead[cell.head.tone]
    row[COLUMN.bulk_edge], row[COLUMN.free_edge] = (
        prospect.bulk_rate - price,
        prospect.free_rate - price,
    )
    row[COLUMN.lead_ease], row[COLUMN.lead_fade] = prospect.lead_ease, standing.lead_fade
    row[COLUMN.merit] = standing.merit
    row[COLUMN.merit_lead], row[COLUMN.merit_rank] = standing.merit_lead, standing.merit_rank
    row[COLUMN.edge_lead], row[COLUMN.edge_rank] = standing.edge_lead, standing.edge_rank
    row[COLUMN.merit_over_plan] = standing.merit - prospect.worst_merit if prospect.tones else 0.0
    rivals = 0
    for i in range(WIDTH):
        rivals += (outlook.wanted[prospect.tone[i]] - 1) * (i < prospect.tones)
    row[COLUMN.plan_rivals] = rivals / max(prospect.tones, 1)
    row[COLUMN.plan_tones], row[COLUMN.plan_surplus] = prospect.tones, prospect.surplus
    row[COLUMN.plan_penalty] = prospect.penalty
    row[COLUMN.plan_gain] = prospect.surplus_with - prospect.surplus
    row[COLUMN.plan_gain_fine] = (prospect.surplus_with - prospect.surplus) * cell.head.tones
    row[COLUMN.plan_penalty_gain] = prospect.penalty - prospect.penalty_with


@inlined
def _whole_cell(cell: Tables, outlook: Outlook, row: Floats32) -> None:
    """Write the columns that are the same in every row."""
    head = cell.head
    left, planned, price = head.tones - head.tone, 0, outlook.price_ahead[head.tone]
    for c in range(occupied(head)):
        planned += outlook.prospects[c].tones
    row[COLUMN.tones_left], row[COLUMN.log_tones_left] = left / head.tones, math.log(left)
    row[COLUMN.tone_weight] = 1.0 / head.tones
    row[COLUMN.crowding] = occupied(head) / (occupied(head) + head.tones)
    row[COLUMN.demand], row[COLUMN.spare_tones] = planned / (planned + left), left - planned
    row[COLUMN.price] = price / head.tones
    row[COLUMN.price_lead] = outlook.price[head.tone] - price
    row[COLUMN.ttis_left] = ttis_left(head)


@kernel
def write_features(cell: Tables, outlook: Outlook, flat: Floats32, width: int) -> None:
    """Try the next tone in each cluster and write the rows. Those of empty clusters are zero."""
    count, most_rate = occupied(cell.head), -math.inf
    look_ahead(cell, outlook)
    for c in range(count):
        most_rate = max(most_rate, cell.clusters[c].trial.sum_rate - cell.clusters[c].now.sum_rate)
    _whole_cell(cell, outlook, flat)
    for c in range(count):
        row = flat[c * width : (c + 1) * width]
        _this_tone(cell, outlook, c, most_rate, row)
        _tones_ahead(cell, outlook, c, row)
        for i in range(_FIRST_SHARED, _FIRST_QUEUE):
            row[i] = flat[i]
        if width > _FIRST_QUEUE:
            leftover.write_leftover(cell, outlook.prospects[c], c, row[_FIRST_QUEUE:])
    filled, rest = flat[: count * width], flat[count * width :]
    for i in range(len(filled)):
        filled[i] = clipped(filled[i] * outlook.scales[i])
    for i in range(len(rest)):
        rest[i] = 0.0
