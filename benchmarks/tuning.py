"""The settings that were chosen by measuring, each beside other values, on development cells.

No evaluation shares those cells. Name groups to run only those.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from markdown_tables import table

from nomagym import Cell, Scenario, load_scenario, score
from nomagym.cores import usable_cores
from nomagym_agents import Agent, load
from nomagym_agents.joint.anneal import AnnealJoint, Cooling
from nomagym_agents.search import COOLING, Searched
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems.grant_free import played
from nomagym_evaluate.statistics import estimate
from nomagym_evaluate.suite.shifts import SHIFTS
from nomagym_evaluate.workers import run_jobs
from nomagym_train.learners.base import validation_seeds


def development_cells(preset: str, count: int, **settings: Any) -> list[Cell]:
    return list(map(load_scenario(preset, **settings).sample, validation_seeds(count)))


def rewards(agent: Agent, cells: list[Cell]) -> np.ndarray:
    return np.array([score(*decision).reward for decision in agent.decide_many(cells)])


def one_at_a_time(name: str, make: Callable[[Cooling], Agent], usual: Cooling) -> None:
    changes = [{}] + [
        {setting: getattr(usual, setting) * factor}
        for setting in ("hottest", "coldest", "guidance")
        for factor in (0.4, 2.5)
    ]
    changes.append({"guidance": 0.0})
    cells = development_cells("paper", 300)
    jobs = [functools.partial(rewards, make(usual._replace(**c)), cells) for c in changes]
    found = run_jobs(jobs, usable_cores())
    rows = (
        [str(change or usual), f"{r.mean():.2f}", Metric("", "+z.2f").full(estimate(r - found[0]))]
        for change, r in zip(changes, found, strict=True)
    )
    table([f"`{name}`", "reward", "over the default"], rows)


def cooling() -> None:
    one_at_a_time("anneal-joint", lambda c: AnnealJoint(**c._asdict()), Cooling())
    one_at_a_time("ppo-joint+search", lambda c: Searched(load("ppo-joint"), cooling=c), COOLING)


def margin() -> None:
    """The preset `imperfect` takes the best of these."""
    agent, margins = load("ppo+search"), np.arange(0, 5.1, 0.5).tolist()
    found = (rewards(agent, development_cells("imperfect", 500, margin_db=m)) for m in margins)
    rows = ([f"{m:g}", f"{r.mean():.2f}"] for m, r in zip(margins, found, strict=True))
    table(["margin_db", "reward of `ppo+search` on `imperfect`"], rows)


CHANCES = {
    "urllc": [0.6, 0.8, 0.9, 1],
    "mmtc": [0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1],
}
LADDER = {"lowest_db": [0, 3, 6, 9, 12, 15, 18, 21, 24], "step_db": [3, 6, 9, 12, 18, 24]}
RULES = {
    "aloha": CHANCES,
    "home-tone": CHANCES,
    "best-tone": CHANCES,
    "noma-aloha": CHANCES | LADDER,
    "backoff": {"window": [1, 1.25, 1.5, 2, 3, 4, 8, 16], "doublings": [0, 1, 2, 3, 5]},
    "q-learning": CHANCES | {"learning_rate": [0.03, 0.1, 0.3, 0.6, 1], "epsilon": [0, 0.03, 0.1]},
}


def tuned(rule: str, scenario: Scenario, episodes: int = 200) -> tuple[str, float]:
    """Return a grant-free rule with its best settings, one at a time until none changes."""
    grid, seeds = RULES[rule], validation_seeds(episodes)

    @functools.cache
    def reward(*values: float) -> float:
        agent: Any = load(rule, **dict(zip(grid, values, strict=True)))
        return played(agent, scenario, seeds)["reward"].mean()

    best, before = tuple(values[len(values) // 2] for values in grid.values()), None
    while best != before:
        before = best
        for i, values in enumerate(grid.values()):
            best = max(((*best[:i], v, *best[i + 1 :]) for v in values), key=lambda s: reward(*s))
    settings = ",".join(f"{name}={value}" for name, value in zip(grid, best, strict=True))
    return f"{rule}[{settings}]", reward(*best)


def grant_free() -> None:
    """These are the baselines' defaults."""
    found = (tuned(rule, load_scenario("grant-free")) for rule in RULES)
    table(["rule", "reward"], ([f"`{name}`", f"{reward:.2f}"] for name, reward in found))


def shifts() -> None:
    """The best rule for each shift of `grant-free` is its floor."""
    for name, task in SHIFTS["grant-free"].items():
        found = (tuned(rule, task.trial.scenario, 32) for rule in RULES)
        table([name, "reward"], ([f"`{rule}`", f"{reward:.2f}"] for rule, reward in found))


if __name__ == "__main__":
    groups = {group.__name__: group for group in (cooling, margin, grant_free, shifts)}
    for name in sys.argv[1:] or groups:
        groups[name]()
