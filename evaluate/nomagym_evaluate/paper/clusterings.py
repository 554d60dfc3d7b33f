"""What the paper's clustering rule costs: reward, sum rate and satisfied devices, rule by rule."""

import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

import nomagym_agents
from nomagym import Cell, Outcome, load_scenario, score
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes
from nomagym.files.table import csv_bytes
from nomagym.model.clustering import Groups
from nomagym.rendering.picture import save
from nomagym.rendering.tables import plain_table
from nomagym_evaluate.problems.base import columns_of
from nomagym_evaluate.problems.tones import cell_metrics, cells_of
from nomagym_evaluate.statistics import Estimate, estimate
from nomagym_evaluate.workers import Progress, run_jobs

FORMAT_VERSION = 1
FILES = ["clustering.png", "clustering.csv"]
PAPERS, FREE = "urllc-first", "free"


def _strongest_mmtc(cell: Cell) -> int:
    return cell.listed[cell.urllc.sum()]


def one_swap(cell: Cell) -> Groups:
    """Swap the URLLC device ahead of the strongest mMTC one with the last cluster's last member."""
    groups, (c, rank) = cell.clusters, cell.seats[_strongest_mmtc(cell)]
    if rank:
        groups[c], groups[-1] = [*groups[c][1:], groups[-1][-1]], [groups[c][0], *groups[-1][:-1]]
    return groups


RULES: dict[str, Any] = {
    PAPERS: PAPERS,
    "one swap": one_swap,
    **{name: name for name in ("blocks", "random", "near-far", "half-urllc")},
    FREE: None,
}
# The preset, its other settings, and the rule that sets the final powers.
CASES: dict[str, tuple[str, dict[str, Any], str]] = {
    "paper": ("paper", {}, "convex"),
    "paper, then per-tone": ("paper", {}, "per-tone"),
    "paper, equal": ("paper", {"power": "equal"}, "equal"),
    "paper, no URLLC": ("paper", {"urllc_fraction": 0}, "convex"),
    "urban": ("urban", {}, "convex"),
}
_DRAWN = {
    "reward": ("reward", 1.0),
    "sum_rate_bps": ("sum rate (kbit/s)", 1e-3),
    "satisfied": ("satisfied devices", 1.0),
}

Bars = dict[tuple[str, str], dict[str, Floats]]  # by case and rule: each metric, [cell]


def measure(cells: int, seed: int, workers: int, progress: Progress) -> Bars:
    """Play every rule on the same cells of each case, with `anneal`; `free` is `anneal-joint`."""
    bars = list(itertools.product(CASES, RULES))
    jobs = [functools.partial(_measure, *bar, cells, seed) for bar in bars]
    return dict(zip(bars, run_jobs(jobs, workers, progress), strict=True))


def _measure(case: str, rule: str, count: int, seed: int) -> dict[str, Floats]:
    preset, settings, final_power = CASES[case]
    cells = cells_of(load_scenario(preset, **settings), seed, range(count))
    if rule != FREE:
        cells = [cell.with_clusters(RULES[rule]) for cell in cells]
    agent = nomagym_agents.load("anneal-joint" if rule == FREE else "anneal")
    return columns_of(
        [_metrics(score(one[0], one[1], final_power)) for one in agent.decide_many(cells)]
    )


def _metrics(outcome: Outcome) -> dict[str, float]:
    cell, usual = outcome.cell, cell_metrics(outcome)
    strongest = _strongest_mmtc(cell)
    return {name: usual[name] for name in _DRAWN} | {
        "strongest_mmtc_is_first": cell.seats[strongest, 1] == 0,
        "strongest_mmtc_budget_share": outcome.budget_share[strongest].sum(),
        "strongest_mmtc_rate_bps": outcome.rate_bps[strongest],
    }


def over_papers(bars: Bars, case: str, rule: str, metric: str) -> Estimate:
    """Return the paired estimate of a rule's lead over the paper's."""
    return estimate(bars[case, rule][metric] - bars[case, PAPERS][metric])


def terminal_output(bars: Bars) -> list[str | Table]:
    """Return the rewards."""
    table = plain_table("clusters", *CASES, right=list(CASES))
    for rule in RULES:
        table.add_row(rule, *(f"{bars[case, rule]['reward'].mean():.2f}" for case in CASES))
    return ["reward by clustering, at 48 devices:", table]


def write(bars: Bars, out: Path) -> None:
    """Write the picture, and the CSV with a row for each case, rule and metric."""
    header = ["case", "rule", "metric", "mean", "low", "high"]
    header += ["over_paper", "over_low", "over_high", "format_version"]
    rows: list[list[object]] = [
        [*bar, name, *estimate(values), *over_papers(bars, *bar, name), FORMAT_VERSION]
        for bar, metrics in bars.items()
        for name, values in metrics.items()
    ]
    write_bytes(out / FILES[1], csv_bytes(header, rows))
    save(_figure(bars), out / FILES[0])


def _figure(bars: Bars) -> Figure:
    figure = Figure((14, 7), 90, layout="constrained")
    grid = figure.subplots(len(_DRAWN), len(CASES), sharey=True)
    for row, (metric, (title, scale)) in zip(grid, _DRAWN.items(), strict=True):
        for axes, case in zip(row, CASES, strict=True):
            for i, rule in enumerate(RULES):
                mean, low, high = scale * np.array(estimate(bars[case, rule][metric]), float)
                axes.plot([low, high], [i, i], color=f"C{i}", linewidth=2)
                axes.plot(mean, i, "o", color=f"C{i}")
            axes.axvline(scale * bars[case, PAPERS][metric].mean(), color="C0", linewidth=0.6)
            axes.grid(alpha=0.25)
            axes.set(title=case if metric == "reward" else "", xlabel=title)
    grid[0, 0].set_yticks(range(len(RULES)), list(RULES))
    grid[0, 0].invert_yaxis()
    return figure
