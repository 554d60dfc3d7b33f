"""The paper's three figures: sum rate, fairness and satisfied devices, against the device count."""

import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

import nomagym_agents
from nomagym import load_scenario, score
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes
from nomagym.files.table import csv_bytes
from nomagym.rendering.picture import save
from nomagym.rendering.tables import plain_table
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems.base import columns_of
from nomagym_evaluate.problems.tones import cell_metrics, cells_of
from nomagym_evaluate.statistics import estimate
from nomagym_evaluate.workers import Progress, run_jobs

FORMAT_VERSION = 1
READINGS = {"paper": "power ~ d^-6, as printed", "paper-high-snr": "power ~ d^-3"}
ORTHOGONAL = "orthogonal"
SCHEMES: dict[str, dict[str, Any]] = {
    "NOMA, K = 4": {"max_cluster_size": 4},
    "NOMA, K = 2": {"max_cluster_size": 2},
    ORTHOGONAL: {"max_cluster_size": 1},
    "fast OFDM": {"max_cluster_size": 1, "tones": 96, "tone_hz": 1875.0},
}
# The agent, the power rule that it assigns under, and the one that sets the final powers. The paper
# too solves for powers once the tones are assigned.
METHODS = {
    "greedy, convex": ("greedy", "convex", "convex"),
    "greedy, equal": ("greedy", "equal", "equal"),
    "greedy, waterfilling": ("greedy", "waterfilling", "waterfilling"),
    "greedy, then per-tone": ("greedy", "convex", "per-tone"),
    "greedy, then p5": ("greedy", "equal", "p5"),
    "anneal, convex": ("anneal", "convex", "convex"),
    "free clusters, convex": ("anneal-joint[proposals=200000]", "convex", "convex"),
}
FIGURES = {
    "sum_rate": ("sum_rate_bps", "sum rate (kbit/s)", 1e-3),
    "fairness": ("jain_index", "Jain's index", 1.0),
    "satisfied": ("satisfied", "satisfied devices", 1.0),
}
FILES = [f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "csv")]


class Point(NamedTuple):
    """One point of one curve."""

    reading: str
    method: str
    scheme: str
    devices: int


Curves = dict[Point, dict[str, Floats]]  # each metric, [cell]


def measure(devices: list[int], cells: int, seed: int, workers: int, progress: Progress) -> Curves:
    """Play every point. The schemes of one reading and device count share their placements."""
    points = [Point(*p) for p in itertools.product(READINGS, METHODS, SCHEMES, devices)]
    for point in points:
        load_scenario(point.reading, devices=point.devices, **SCHEMES[point.scheme])
    jobs = [functools.partial(_measure, point, cells, seed) for point in points]
    return dict(zip(points, run_jobs(jobs, workers, progress), strict=True))


def _measure(point: Point, count: int, seed: int) -> dict[str, Floats]:
    name, power, final_power = METHODS[point.method]
    scenario = load_scenario(
        point.reading, devices=point.devices, power=power, **SCHEMES[point.scheme]
    )
    agent, cells = nomagym_agents.load(name), cells_of(scenario, seed, range(count))
    decided = map(agent.decide, cells)
    return columns_of([cell_metrics(score(cell, tones, final_power)) for cell, tones in decided])


def over_orthogonal(curves: Curves, point: Point, metric: str) -> Any:
    """Return the paired estimate of a point's gain over orthogonal access, as a fraction."""
    orthogonal = curves[point._replace(scheme=ORTHOGONAL)][metric]
    return estimate(curves[point][metric] - orthogonal, orthogonal)


def terminal_output(curves: Curves) -> list[str | Table]:
    """Return the figures at the largest number of devices."""
    headings, last = (
        ("sum rate over orthogonal", "Jain", "satisfied"),
        max(p.devices for p in curves),
    )
    table = plain_table("scenario", "method", "scheme", *headings, right=headings)
    for point, values in curves.items():
        if point.devices == last:
            gain = Metric("", "+z.0%").full(over_orthogonal(curves, point, "sum_rate_bps"))
            fairness, satisfied = values["jain_index"].mean(), values["satisfied"].mean()
            table.add_row(
                *map(str, point[:3]), gain, f"{fairness:.2f}", f"{satisfied:.1f} of {last}"
            )
    return [f"at {last} devices, {len(values['satisfied'])} cells each:", table]


def write(curves: Curves, out: Path) -> None:
    """Write each figure as a picture and as CSV."""
    for name, (metric, title, scale) in FIGURES.items():
        header = [*Point._fields, metric, "low", "high", "over_orthogonal", "over_low", "over_high"]
        rows = [
            [
                *point,
                *estimate(values[metric]),
                *over_orthogonal(curves, point, metric),
                FORMAT_VERSION,
            ]
            for point, values in curves.items()
        ]
        write_bytes(out / f"{name}.csv", csv_bytes([*header, "format_version"], rows))
        save(_figure(curves, metric, title, scale), out / f"{name}.png")


def _figure(curves: Curves, metric: str, title: str, scale: float) -> Figure:
    figure = Figure((18, 6.4), 90, layout="constrained")
    grid = figure.subplots(len(READINGS), len(METHODS), sharex=True, sharey="row")
    devices = sorted({point.devices for point in curves})
    for (row, reading), (column, method) in itertools.product(
        enumerate(READINGS), enumerate(METHODS)
    ):
        axes = grid[row, column]
        for scheme, style in zip(SCHEMES, ("o-", "s-", "^--", "v:"), strict=True):
            points = [curves[Point(reading, method, scheme, count)][metric] for count in devices]
            mean, low, high = scale * np.array([estimate(values) for values in points], float).T
            axes.plot(devices, mean, style, markersize=4, label=scheme)
            axes.fill_between(devices, low, high, alpha=0.15)
        axes.grid(alpha=0.25)
        axes.set(
            title=method, xlabel="devices", ylabel=f"{title}\n{READINGS[reading]}", xticks=devices
        )
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
