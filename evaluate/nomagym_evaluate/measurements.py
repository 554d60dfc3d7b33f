"""What an evaluation measured, and the metrics that follow from it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from nomagym import Scenario
from nomagym.arrays import Floats
from nomagym.errors import name_of
from nomagym_evaluate.problems import MARKED, problem_of, scored_among
from nomagym_evaluate.problems.base import AGE_PEAKS, Columns, Problem
from nomagym_evaluate.statistics import Estimate, estimate, paired

FORMAT_VERSION = 1
KINDS = ("urllc", "mmtc")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Measurements as [training seed, unit], where a unit is a cell or a traffic episode."""

    scenario: Scenario
    seed: int
    baseline: str
    measured: dict[str, Columns]  # by agent
    references: dict[str, Floats]  # rewards: of the baseline, and of any yardsticks and bounds
    own_metrics: tuple[str, ...] = ()  # the names of a user's, among the measured
    choosers: tuple[str, ...] = ()  # the agents that chose clusters
    counts: tuple[float, ...] = ()  # a cell's mean number of URLLC and mMTC devices; not in traffic
    remarks: tuple[str, ...] = ()  # notes on the data, and on where the agents were trained
    setters: tuple[str, ...] = ()  # the agents that set powers

    @property
    def took_on(self) -> dict[Problem, tuple[str, ...]]:
        """The agents that decided more than the tones, by the problem that this makes."""
        return {problem: getattr(self, problem.takers) for problem in MARKED}

    @property
    def gap(self) -> tuple[str, str]:
        """The agents at 0 and 1 of the score."""
        problem = problem_of(self.scenario)
        return problem.floor_among(self.references), problem.yardstick

    @property
    def unit(self) -> str:
        """What the intervals resample: `cell` or `episode`."""
        return "episode" if self.scenario.traffic else "cell"

    @property
    def units(self) -> int:
        """How many were played."""
        return self.references["baseline"].shape[1]

    @property
    def out_of(self) -> dict[str, float]:
        """The most that each metric which counts devices could be."""
        names = [f"satisfied_{kind}" for kind in KINDS]
        totals = dict(zip(names, map(float, self.counts), strict=False))
        return totals and totals | {"satisfied": sum(totals.values())}

    @functools.cached_property
    def agents(self) -> dict[str, dict[str, Estimate]]:
        """Each agent's metrics, as a mean with a 95% interval."""
        return {label: self._metrics(label, columns) for label, columns in self.measured.items()}

    @functools.cached_property
    def notes(self) -> list[str]:
        """What a reader must know beside the figures."""
        notes, references = list(self.remarks), self.references
        if self.scenario.reward is not None and self.scenario.uses("reward"):
            notes.append(
                f"The reward is {name_of(self.scenario.reward)}. Baselines and shipped policies "
                "are scored by it, but do not optimise it."
            )
        if self.scenario.utility == "age":
            notes.append("The reward is minus the age, for which no baseline or policy was tuned.")
        for problem in scored_among(references):
            notes += problem.notes(references)
        tops = references.keys() & {"optimum", "bound"}
        lapsed = "".join(f" The {one} does not hold for them." for one in tops)
        for problem, labels in self.took_on.items():
            notes += [f"These {problem.deed} too: {', '.join(labels)}.{lapsed}"] * bool(labels)
        return notes

    def _metrics(self, label: str, columns: Columns) -> dict[str, Estimate]:
        metrics = {name: estimate(values) for name, values in columns.items() if values.ndim == 2}
        reward, references = columns["reward"], self.references
        metrics |= paired(reward, references["baseline"], is_baseline=label == self.baseline)
        for problem in scored_among(references):
            metrics[problem.score] = problem.scored(reward, references)
        for top in references.keys() & {"optimum", "bound"}:
            held = not any(label in labels for labels in self.took_on.values())
            gap = estimate(references[top] - reward) if held else Estimate(None, None, None)
            metrics[f"gap_to_{top}"] = gap
        metrics["bits_per_joule"] = estimate(columns["sum_rate_bps"], columns["power_mw"] / 1e3)
        metrics |= self._traffic_metrics(columns) if self.scenario.traffic else {}
        for name in (name for table in problem_of(self.scenario).tables for name in table):
            if columns[name].ndim == 3:
                metrics[name] = estimate(*np.moveaxis(columns[name], -1, 0))
        metrics = {name: value.within(*_range(name)) for name, value in metrics.items()}
        return metrics | {name: estimate(columns[name]) for name in self.own_metrics}

    def _traffic_metrics(self, columns: Columns) -> dict[str, Estimate]:
        metrics = {
            "energy_uj_per_bit": estimate(1e3 * columns["power_mw"], columns["sum_rate_bps"]),
            "peak_age_ms": estimate(*np.moveaxis(columns[AGE_PEAKS], -1, 0)),
        }
        for kind in () if self.scenario.saturated else KINDS:  # there, none is lost and none waits
            packets = columns[f"latency_{kind}"]
            lost = columns[f"missed_{kind}"] * self.scenario.ttis
            each_ms = 1e3 * self.scenario.tti_s * np.arange(1, packets.shape[-1] + 1)
            metrics[f"{kind}_miss_rate"] = estimate(lost, lost + packets.sum(axis=-1))
            metrics[f"{kind}_latency_ms"] = estimate(packets @ each_ms, packets.sum(axis=-1))
        return metrics


def _range(metric: str) -> tuple[float, float]:
    if metric.startswith(("reward", "gap")) or metric.endswith("_score"):
        return -math.inf, math.inf
    return 0.0, 1.0 if metric.endswith(("_rate", "_index")) else math.inf
