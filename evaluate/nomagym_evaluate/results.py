"""The results of an evaluation, in their JSON, CSV and HTML forms."""

import importlib.metadata
import os
from typing import Any

import numpy as np

from nomagym.files.atomic import write_bytes, write_json
from nomagym.files.table import csv_bytes
from nomagym.files.text import checked_path
from nomagym_evaluate.measurements import FORMAT_VERSION, KINDS, Measurements
from nomagym_evaluate.statistics import estimate


class Results(Measurements):
    """What `evaluate` measured: `agents[label][metric]` is a mean with its interval."""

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
            "notes": self.notes,
            "chose_clusters": list(self.choosers),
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
        write_json(checked_path(path), self.as_dict())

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
        write_bytes(checked_path(path), csv_bytes(header, rows))

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with tables and plots."""
        from nomagym_evaluate.report import page  # it loads matplotlib

        write_bytes(checked_path(path), page(self).encode())
