"""What evaluation needs of a problem.

A *unit* is what the intervals resample: a cell, each from a placement of its own; or, with traffic,
an episode.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nomagym import Scenario
from nomagym.arrays import Floats
from nomagym.model.outcome import measure
from nomagym.seeds import Purpose, episode_seed
from nomagym.traffic.ledger import Ledger
from nomagym_agents import problems
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.statistics import Estimate, estimate

Columns = dict[str, Floats]  # each [unit]; a latency histogram is [unit, TTIs]
Measure = Callable[[range], Columns]  # of these units
Rewards = Mapping[str, Floats]  # by agent, each [seed, unit]
OwnMetrics = Mapping[str, Callable[[Any], float]]

# Columns that are no metrics. The first two tell whether the agent did so in a unit.
CHOSE, SET_POWERS, AGE_PEAKS = "chose_clusters", "set powers", "age peaks"


class Trial(NamedTuple):
    """What all the agents of one evaluation are played on."""

    scenario: Scenario
    seed: int
    metrics: OwnMetrics
    shown_power: Any = None  # a power rule that agents are shown in place of the cells' own
    tones_by: str | None = None  # the agent whose assignments all must give


def age_columns(scenario: Scenario, ledgers: Sequence[Ledger]) -> dict[str, Any]:
    """Return one episode's mean age, and the sum and the count of its peaks."""
    tti_ms = 1e3 * scenario.tti_s
    age, peaks, updates = np.sum(
        [(n.age_ttis, n.peak_age_ttis, n.updates) for n in ledgers], axis=0
    )
    mean_ttis = age / (scenario.ttis * scenario.devices)
    return {"age_ms": tti_ms * mean_ttis, AGE_PEAKS: (tti_ms * peaks, updates)}


def own_metrics(metrics: OwnMetrics, of: Any) -> dict[str, float]:
    """Return a user's metrics of an `Outcome`, a `TTIRecord` or a carrier."""
    return {name: measure(f"metric {name!r}:", f, of) for name, f in metrics.items()}


def columns_of(rows: list[dict[str, Any]]) -> Columns:
    """Turn each unit's metrics into a column for each metric."""
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def seeds_of(seed: int, units: range) -> list[int]:
    """Return these units' seeds, which no training or validation episode shares."""
    return [episode_seed(Purpose.EVALUATION, seed, unit) for unit in units]


class Problem(abc.ABC):
    """How a problem is played, and the scale of its score: 0 at `floor`, and 1 at `yardstick`."""

    name: str  # also in `nomagym_agents`' table
    score, score_title = "gap_closed", "The score"  # the metric on that scale
    floor: str
    yardstick: str
    other_rules: tuple[str, ...] = ()  # as simple as the floor, and in some scenarios better
    usual_agents: str  # for `nomagym evaluate`
    usual_episodes: int
    episodes_per_job: int
    reward_digits = 2
    tables: tuple[dict[str, Metric], ...] = ()  # its own; a column of pairs is their ratio
    # For a problem that an agent takes on by deciding more than the tones:
    mark = ""  # the column that tells of it
    deed = ""  # what such agents did, as in "chose the clusters"
    takers = ""  # the field of the results that lists them

    @property
    def agents(self) -> problems.Problem:
        """The problem's agents."""
        return problems.PROBLEMS[self.name]

    @abc.abstractmethod
    def warm_up(self, agent: Any, trial: Trial) -> None:
        """Make one decision, so that compiling is not timed and a refusal comes before any work."""

    @abc.abstractmethod
    def measure(self, agent: Any, trial: Trial, units: range) -> Columns:
        """Play these units, and return each one's metrics per TTI."""

    def floor_among(self, references: Rewards) -> str:
        """Return `floor`; or the best of the `other_rules`, if that clearly beats it here."""
        rules = [rule for rule in self.other_rules if rule in references]
        best = max(rules, key=lambda rule: references[rule].mean(), default=None)
        return best if best and _clearly_beats(references, best, self.floor) else self.floor

    def scored(self, rewards: Floats, references: Rewards) -> Estimate:
        """Estimate (agent - floor) / (yardstick - floor), unless that would mean nothing."""
        if not _clearly_beats(references, self.yardstick, floor := self.floor_among(references)):
            return Estimate(None, None, None)
        return estimate(rewards - references[floor], references[self.yardstick] - references[floor])

    def notes(self, references: Rewards) -> list[str]:
        """Return what a reader must know of the scale."""
        notes, floor = [], self.floor_among(references)
        if floor != self.floor:
            notes.append(
                f"{self.score_title} is measured from {floor}, which beats {self.floor} here."
            )
        if not _clearly_beats(references, self.yardstick, floor):
            mean, low, high = estimate(references[self.yardstick] - references[floor])
            interval = "with no interval" if low is None else f"[{low:+z.2f}, {high:+z.2f}]"
            notes.append(
                f"{self.score_title} is not given, as {self.yardstick} does not clearly beat "
                f"{floor} here: its lead is {mean:+z.2f} {interval}."
            )
        return notes

    def floor_agent(self, scenario: Scenario) -> str:
        """Return the name of the agent that plays the floor in this scenario."""
        return self.floor

    def references_are_quick(self, scenario: Scenario) -> bool:
        """Return whether the yardstick is played without being asked for."""
        return True

    def ceilings(self, trial: Trial) -> dict[str, Measure]:
        """Return what measures the `optimum` or a `bound` on the reward, where one is known."""
        return {}


def _clearly_beats(references: Rewards, first: str, second: str) -> bool:
    low = estimate(references[first] - references[second]).low
    return low is not None and low > 0
