"""The paper's question under NB-IoT's rules: how much more load does a cell carry with overlaps?"""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from nomagym import Scenario, load_scenario
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes
from nomagym.files.table import csv_bytes
from nomagym.rendering.picture import save
from nomagym.rendering.tables import literal, plain_table
from nomagym_agents.nb_iot.rules import BestFit
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems.base import seeds_of
from nomagym_evaluate.problems.nb_iot import finished
from nomagym_evaluate.statistics import Estimate, estimate
from nomagym_evaluate.workers import Progress, run_jobs

FORMAT_VERSION = 1
FILES = ["capacity.png", "capacity.csv"]
LOSS = 0.02
SIZES = (1, 2, 4)
VARIED: dict[str, tuple[str, list[Any]]] = {  # one at a time, from the preset
    "control_subframes": ("subframes of a grant, by class", [(1, 1, 1), (1, 4, 16), (1, 8, 64)]),
    "sic_residual": ("SIC residual", [0.001, 0.01, 0.1]),
    "pilots": ("pilots (None: an exact estimate)", [None, 32, 8]),
}
_LOADS = 40.0, 800.0  # packets a second, between which the answer is looked for
_HALVINGS = 4

Loads = dict[tuple[str, Any, int], Floats]  # by setting, value and K; each [episode]


def measure(episodes: int, seed: int, workers: int, progress: Progress | None = None) -> Loads:
    """Find the load at which `best-fit` loses 2% of the packets. All points share their devices."""
    points = {
        (name, value, k): _scenario(name, value, k)
        for name, (_, values) in VARIED.items()
        for value in values
        for k in SIZES
    }
    distinct = {str(s.as_dict()): s for s in points.values()}
    jobs = [
        functools.partial(carried, s, seeds_of(seed, range(episodes))) for s in distinct.values()
    ]
    found = dict(zip(distinct, run_jobs(jobs, workers, progress), strict=True))
    return {point: found[str(s.as_dict())] for point, s in points.items()}


def _scenario(name: str, value: Any, k: int) -> Scenario:
    preset = load_scenario("nb-iot", max_cluster_size=k)
    return preset.replace(**{name: value}) if preset.uses(name) else preset


def carried(scenario: Scenario, seeds: list[int]) -> Floats:
    """Return a value for each episode, whose mean is the load in packets a second.

    The load is bracketed by halving, and the logarithm of the loss is taken as straight between
    the ends. An episode's value is that load, moved along this line by its own excess of losses.
    """

    @functools.cache
    def losses(load: float) -> Floats:
        """Return the loss rate plus each episode's excess, whose mean is zero."""
        rate = load / scenario.devices
        loaded = scenario.replace(urllc_packets_per_s=rate, mmtc_packets_per_s=rate)
        ledger = finished(BestFit(), loaded, seeds)[0].state.backlog.ledger
        lost = (ledger["expired_packets"] + ledger["dropped_packets"]).sum(axis=1)
        settled = lost + ledger["delivered_packets"].sum(axis=1)
        pooled = max(lost.sum(), 0.5) / settled.sum()
        return pooled + (lost - lost.sum() / settled.sum() * settled) / settled.mean()

    low, high = _LOADS
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if losses(middle).mean() < LOSS else (low, middle)
    below, above = losses(low), losses(high)
    if not below.mean() < LOSS <= above.mean():
        return np.full(len(seeds), np.nan)
    rise = math.log(above.mean() / below.mean())
    along = math.log(LOSS / below.mean()) / rise
    excess = (1 - along) * below / below.mean() + along * above / above.mean() - 1
    return low + (high - low) * (along - excess / rise)


def _figures(loads: Loads, point: tuple[str, Any, int]) -> tuple[Estimate, Estimate]:
    """Return a point's load, and its paired gain over K = 1. One out of reach has neither."""
    own, alone = loads[point], loads[*point[:2], 1]
    known = [np.isfinite(values).all() for values in (own, own + alone)]
    nothing = Estimate(None, None, None)
    gain = estimate(own - alone, alone) if known[1] else nothing
    return estimate(own) if known[0] else nothing, gain


def caption(loads: Loads) -> str:
    """Return what was measured."""
    count = len(next(iter(loads.values())))
    return f"best-fit's packets a second at 2% loss, on {count} episodes of nb-iot"


def terminal_output(loads: Loads) -> list[str | Table]:
    """Return the loads with K = 1, and the gains of the others."""
    headings = ["K = 1", *(f"gain with K = {k}" for k in SIZES[1:])]
    found = plain_table("setting", *headings, right=headings)
    for name, value in dict.fromkeys(point[:2] for point in loads):
        first, *others = (_figures(loads, (name, value, k)) for k in SIZES)
        gains = (Metric("", "+z.0%").full(gain) for _, gain in others)
        found.add_row(*map(literal, [f"{name}={value}", Metric("", ".0f").full(first[0]), *gains]))
    return [f"{caption(loads)}:", found, f"A dash: no load from {_LOADS[0]:g} a second up has 2%."]


def write(loads: Loads, out: Path) -> None:
    """Write the figure as a picture and as CSV."""
    header = ["setting", "value", "max_cluster_size", "episodes", "packets_per_s", "low", "high"]
    header += ["over_orthogonal", "over_low", "over_high", "format_version"]
    rows: list[list[object]] = []
    for (name, value, k), found in loads.items():
        load, gain = _figures(loads, (name, value, k))
        rows.append([name, str(value), k, len(found), *load, *gain, FORMAT_VERSION])
    write_bytes(out / FILES[1], csv_bytes(header, rows))

    figure = Figure((11, 3.8), 100, layout="constrained")
    grid = figure.subplots(1, len(VARIED), sharey=True, squeeze=False)[0]
    for axes, (name, (title, values)) in zip(grid, VARIED.items(), strict=True):
        for k, style in zip(SIZES, ("^--", "s-", "o:"), strict=False):
            mean, low, high = np.array([_figures(loads, (name, v, k))[0] for v in values], float).T
            bars: dict[str, Any] = {"fmt": style, "capsize": 3, "label": f"K = {k}"}
            axes.errorbar(list(map(str, values)), mean, [mean - low, high - mean], **bars)
        axes.set(xlabel=title, ylabel="packets a second")
        axes.grid(alpha=0.25)
        axes.label_outer()
    grid[0].set_ylim(bottom=0)
    grid[0].legend(frameon=False)
    figure.suptitle(caption(loads))
    save(figure, out / FILES[0])
