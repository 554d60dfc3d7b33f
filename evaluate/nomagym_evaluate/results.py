"""The results of an evaluation, and their JSON and CSV forms."""

import functools
import importlib.metadata
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nomagym import Scenario
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes, write_json
from nomagym.files.table import csv_bytes
from nomagym_evaluate.playing import Columns
from nomagym_evaluate.statistics import Estimate, estimate

FORMAT_VERSION = 1
KINDS = ("urllc", "mmtc")
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Results:
    """Measurements as [training seed, unit], where a unit is a cell or a traffic episode."""

    scenario: Scenario
    seed: int
    baseline: str
    measured: dict[str, Columns]  # by agent
    references: dict[str, Floats]  # rewards: baseline, and perhaps myopic, anneal, optimum or bound

    @property
    def unit(self) -> str:
        """What the intervals resample: `cell` or `episode`."""
        return "episode" if self.scenario.traffic else "cell"

    @property
    def units(self) -> int:
        """How many were played."""
        return self.references["baseline"].shape[1]

    @functools.cached_property
    def agents(self) -> dict[str, dict[str, Estimate]]:
        """Each agent's metrics, as a mean with a 95% interval."""
        return {label: self._metrics(label, columns) for label, columns in self.measured.items()}

    def as_dict(self) -> dict[str, Any]:
        """Return what `write_json` writes."""
        document = {
            "format_version": FORMAT_VERSION,
            "nomagym": importlib.metadata.version("nomagym"),
            "scenario": self.scenario.as_dict(),
            "seed": self.seed,
            "unit": self.unit,
            "units": self.units,
            "baseline": self.baseline,
            "training_seeds": {label: len(c["reward"]) for label, c in self.measured.items()},
            "references": {role: estimate(r)._asdict() for role, r in self.references.items()},
            "agents": {
                label: {name: value._asdict() for name, value in metrics.items()}
                for label, metrics in self.agents.items()
            },
        }
        if self.scenario.traffic:
            document["packets_by_latency_ttis"] = {
                label: {
                    kind: c[f"latency_{kind}"].sum((0, 1)).astype(int).tolist() for kind in KINDS
                }
                for label, c in self.measured.items()
            }
        return document

    def write_json(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and every metric."""
        write_json(Path(path), self.as_dict())

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each agent, training seed and unit."""
        first = next(iter(self.measured.values()))
        names = [name for name, values in first.items() if values.ndim == 2]
        references = {f"{role}_reward": r.mean(axis=0) for role, r in self.references.items()}
        rows: list[list[object]] = [
            [label, run, unit]
            + [float(columns[name][run, unit]) for name in names]
            + [float(rewards[unit]) for rewards in references.values()]
            + [FORMAT_VERSION]
            for label, columns in self.measured.items()
            for run, unit in np.ndindex(columns["reward"].shape)
        ]
        header = ["agent", "run", self.unit, *names, *references, "format_version"]
        write_bytes(Path(path), csv_bytes(header, rows))

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with tables and plots."""
        from nomagym_evaluate.report import page  # it loads matplotlib

        write_bytes(Path(path), page(self).encode())

    def _metrics(self, label: str, columns: Columns) -> dict[str, Estimate]:
        metrics = {name: estimate(values) for name, values in columns.items() if values.ndim == 2}
        reward, references = columns["reward"], self.references
        baseline = references["baseline"]
        lead = reward - (baseline if label == self.baseline else baseline.mean(axis=0))
        # Two agents' training seeds are independent, so the baseline's spread counts too.
        others = None if label == self.baseline else -baseline
        metrics["reward_difference"] = estimate(lead, also_seeds=others)
        metrics["win_rate"] = estimate((lead > _TIE).astype(float))
        metrics["tie_rate"] = estimate((abs(lead) <= _TIE).astype(float))
        if "anneal" in references:
            myopic = references["myopic"]
            metrics["gap_closed"] = estimate(reward - myopic, references["anneal"] - myopic)
        for top in references.keys() & {"optimum", "bound"}:
            metrics[f"gap_to_{top}"] = estimate(references[top] - reward)
        metrics |= self._traffic_metrics(columns) if self.scenario.traffic else {}
        return {name: value.within(*_range(name)) for name, value in metrics.items()}

    def _traffic_metrics(self, columns: Columns) -> dict[str, Estimate]:
        metrics = {
            "energy_uj_per_bit": estimate(1e3 * columns["power_mw"], columns["sum_rate_bps"])
        }
        for kind in KINDS:
            packets, lost = (
                columns[f"latency_{kind}"],
                columns[f"missed_{kind}"] * self.scenario.ttis,
            )
            each_ms = 1e3 * self.scenario.tti_s * np.arange(1, packets.shape[-1] + 1)
            metrics[f"{kind}_miss_rate"] = estimate(lost, lost + packets.sum(axis=-1))
            metrics[f"{kind}_latency_ms"] = estimate(packets @ each_ms, packets.sum(axis=-1))
        return metrics


def _range(metric: str) -> tuple[float, float]:
    if metric.startswith(("reward", "gap")):
        return -math.inf, math.inf
    return 0.0, 1.0 if metric.endswith(("_rate", "_index")) else math.inf
