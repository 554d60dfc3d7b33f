"""Playing one agent on a run of evaluation units.

A *unit* is what the intervals resample: a cell, each from a placement of its own; or, with traffic,
an episode.
"""

import contextlib
import copy
import itertools
import os
import random
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import nomagym_agents
from nomagym import Cell, Episode, InputError, Outcome, Scenario, score
from nomagym.arrays import Floats
from nomagym.cores import torch_threads
from nomagym.model.decision import Decision, has_other_clusters
from nomagym.model.outcome import measure
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents import Agent
from nomagym_agents.agent import checked_decisions, copies
from nomagym_agents.baselines.exact import Exact, refusal
from nomagym_agents.registry import as_agent

Columns = dict[str, Floats]  # each [unit]; a latency histogram is [unit, TTIs]
OwnMetrics = Mapping[str, Callable[[Outcome], float]]

# Columns that are no metrics: whether the agent chose clusters in a unit, and the devices in it.
CHOSE, COUNTS = "chose_clusters", ("urllc_devices", "mmtc_devices")

_warmed_up: set[str] = set()  # agents that this process has compiled and loaded


@dataclass(frozen=True)
class Entrant:
    """One agent, or one training seed of it, in a form that can be sent to another process."""

    label: str
    source: Any  # what `nomagym_agents.load` takes, or an agent itself
    trust_pickle: bool = False
    power: Any = None  # a power rule that the agent is shown in place of the cells' own

    def fresh(self) -> Agent:
        """Return an agent that has seen no cell."""
        if isinstance(self.source, str | os.PathLike):
            return nomagym_agents.load(self.source, trust_pickle=self.trust_pickle)
        return as_agent(copy.deepcopy(self.source), self.label)

    def warm_up(self, cell: Cell) -> None:
        """Decide one cell, so that compiling is not timed and a refusal comes before any work."""
        self.decide(self.fresh(), [cell])
        _warmed_up.add(self.label)

    def decide(self, agent: Agent, cells: Sequence[Cell]) -> tuple[list[Decision], float]:
        """Return the agent's checked decisions, and the milliseconds that it took for each."""
        if self.power is not None and cells:
            rules = cells[0].rules.replace(power=self.power)
            posed = [cell.with_rules(rules) for cell in cells]
            decided, each_ms = replace(self, power=None).decide(agent, posed)
            return [Decision(c.with_rules(cells[0].rules), a) for c, a in decided], each_ms
        try:
            with torch_threads(1):  # like the baselines, so that decision times can be compared
                shown, started = copies(cells), time.perf_counter()
                given = agent.decide_many(shown)
                each_ms = 1e3 * (time.perf_counter() - started) / max(len(cells), 1)
                return checked_decisions(cells, given), each_ms
        except InputError as error:
            raise InputError(f"agent {self.label!r}: {error}") from None


def cells_of(scenario: Scenario, seed: int, units: range) -> list[Cell]:
    """Return evaluation cells. No training or validation episode shares their seeds."""
    if scenario.trace is not None:
        return scenario.trace_cells()[units.start : units.stop]
    return [scenario.sample(episode_seed(Purpose.EVALUATION, seed, unit)) for unit in units]


def play(entrant: Entrant, scenario: Scenario, seed: int, own: OwnMetrics, units: range) -> Columns:
    """Measure a fresh agent on each unit."""
    if entrant.label not in _warmed_up:
        entrant.warm_up(cells_of(scenario, seed, range(1))[0])
    with global_generators(episode_seed(Purpose.LEARNER, seed, units.start) % 2**32):
        agent = entrant.fresh()
        if scenario.traffic:
            rows = _play_episodes(entrant, agent, scenario, seed, own, units)
        else:
            cells = cells_of(scenario, seed, units)
            decided, each_ms = entrant.decide(agent, cells)
            rows = [
                cell_metrics(outcome)
                | {"decision_ms": each_ms, CHOSE: has_other_clusters(outcome.cell, cell)}
                | dict(zip(COUNTS, (cell.urllc.sum(), (~cell.urllc).sum()), strict=True))
                | _own_metrics(own, outcome)
                for cell, outcome in zip(cells, itertools.starmap(score, decided), strict=True)
            ]
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def ceiling(scenario: Scenario, seed: int, units: range, exactly: bool) -> Columns:
    """Return each cell's optimal reward, or else its upper bound."""
    cells = cells_of(scenario, seed, units)
    if exactly:
        return {"reward": np.array([score(cell, Exact().assign(cell)).reward for cell in cells])}
    return {"reward": np.array([nomagym_agents.upper_bound(cell) for cell in cells])}


def solvable(scenario: Scenario, seed: int) -> bool:
    """Return whether `exact` takes every cell of the scenario."""
    cells = scenario.trace_cells() if scenario.trace else cells_of(scenario, seed, range(1))
    return not any(map(refusal, cells))


def cell_metrics(outcome: Outcome) -> dict[str, Any]:
    """Return what is measured on one cell."""
    urllc = outcome.cell.urllc
    return {
        "reward": outcome.reward,
        "sum_rate_bps": outcome.sum_rate_bps,
        "satisfied": outcome.satisfied.sum(),
        "satisfied_urllc": outcome.satisfied[urllc].sum(),
        "satisfied_mmtc": outcome.satisfied[~urllc].sum(),
        "jain_index": outcome.jain_index,
        "power_mw": outcome.power_mw.sum(),
    }


def _own_metrics(own: OwnMetrics, outcome: Outcome) -> dict[str, float]:
    return {name: measure(f"metric {name!r}:", f, outcome) for name, f in own.items()}


def _play_episodes(
    entrant: Entrant, agent: Agent, scenario: Scenario, seed: int, own: OwnMetrics, units: range
) -> list[dict[str, Any]]:
    """Play the episodes side by side, so that a policy can decide their cells in one batch."""
    episodes = [Episode(scenario, episode_seed(Purpose.EVALUATION, seed, unit)) for unit in units]
    names = (
        "reward",
        "sum_rate_bps",
        "missed_urllc",
        "missed_mmtc",
        "power_mw",
        "decision_ms",
        CHOSE,
    )
    sums = {episode: np.zeros(len(names)) for episode in episodes}
    own_values: dict[Episode, list[list[float]]] = {episode: [] for episode in episodes}
    for _ in range(scenario.ttis):
        cells = {episode: episode.cell for episode in episodes if episode.cell is not None}
        decided, each_ms = entrant.decide(agent, list(cells.values()))
        chosen = dict(zip(cells, decided, strict=True))
        for episode in episodes:
            if (outcome := episode.play(chosen.get(episode))) is not None:
                totals = [getattr(outcome, name) for name in names[:4]]
                chose = has_other_clusters(outcome.cell, cells[episode])
                sums[episode] += [*totals, outcome.power_mw.sum(), each_ms, chose]
                own_values[episode].append([*_own_metrics(own, outcome).values()])
    return [
        dict(zip(names, sums[episode] / scenario.ttis, strict=True))
        | dict(zip(own, np.mean(own_values[episode] or [[0] * len(own)], axis=0), strict=True))
        | _latencies(episode)
        for episode in episodes
    ]


def _latencies(episode: Episode) -> dict[str, Any]:
    kinds = {"urllc": True, "mmtc": False}
    return {f"latency_{kind}": episode.ledger(urllc=urllc).latency for kind, urllc in kinds.items()}


@contextlib.contextmanager
def global_generators(seed: int) -> Iterator[None]:
    """Seed the generators that a user's agent may draw from, and put them back afterwards."""
    legacy: Any = np.random
    python, numpy = random.getstate(), legacy.get_state()
    random.seed(seed)
    legacy.seed(seed)
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, python)
        stack.callback(legacy.set_state, numpy)
        if (torch := sys.modules.get("torch")) is not None:
            stack.enter_context(torch.random.fork_rng(devices=[]))
            torch.manual_seed(seed)
        yield
