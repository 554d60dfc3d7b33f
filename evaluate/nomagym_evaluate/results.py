"""The results of an evaluation, and the files that they can be written to."""

import os
from typing import Any

import numpy as np

from nomagym import __version__
from nomagym.files.atomic import write_bytes, write_json
from nomagym.files.table import csv_bytes
from nomagym.files.text import checked_path
from nomagym_evaluate.measurements import FORMAT_VERSION, KINDS, Measurements
from nomagym_evaluate.output import latex
from nomagym_evaluate.output.tables import Shown, caption, chosen
from nomagym_evaluate.statistics import estimate


class Results(Measurements):
    """What `evaluate` measured: `agents[label][metric]` is a mean with its interval."""

    def as_dict(self) -> dict[str, Any]:
        """Return what `write_json` writes."""
        document = {
            "format_version": FORMAT_VERSION,
            "nomagym": __version__,
            "scenario": self.scenario.as_dict(),
            "seed": self.seed,
            "unit": self.unit,
            "units": self.units,
            "baseline": self.baseline,
            "notes": self.notes,
            "out_of": self.out_of,
            **{one.mark.replace(" ", "_"): list(its) for one, its in self.took_on.items()},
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
        write_bytes(checked_path(path), csv_bytes(*self.csv_table()))

    def csv_table(self) -> tuple[list[str], list[list[object]]]:
        """Return the header and the rows that `write_csv` writes."""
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
        return ["agent", "run", self.unit, *names, *references, "format_version"], rows

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with tables and plots."""
        from nomagym_evaluate.output.report import page  # it loads matplotlib

        write_bytes(checked_path(path), page(self).encode())

    def write_plot(self, path: str | os.PathLike[str], show: Shown = "reward") -> None:
        """Draw these metrics of each agent, with their intervals, as PDF, SVG or PNG."""
        from nomagym_evaluate.output import plots

        plots.save(plots.comparison(self, chosen(self, show)), checked_path(path), caption(self))

    def write_latex(self, path: str | os.PathLike[str], show: Shown = "reward") -> None:
        """Write a table with a row for each agent, and a column for each of these metrics."""
        metrics = chosen(self, show)
        header = ["agent", *(metric.heading for metric in metrics.values())]
        rows = [
            [label, *(metric.full(values[name]) for name, metric in metrics.items())]
            for label, values in self.agents.items()
        ]
        text = latex.table([caption(self), *self.notes], header, [rows])
        write_bytes(checked_path(path), text.encode())
