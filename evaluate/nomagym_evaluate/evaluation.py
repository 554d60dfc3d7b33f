"""Evaluating agents on the same cells."""

import functools
import os
from collections.abc import Callable

import numpy as np

from nomagym import InputError, Scenario, load_scenario
from nomagym.board import COMPILED_RULES
from nomagym.seeds import checked_seed
from nomagym_evaluate.entrants import AgentList, entrants
from nomagym_evaluate.playing import Columns, Entrant, ceiling, cells_of, play, solvable
from nomagym_evaluate.results import Results
from nomagym_evaluate.workers import Progress, run_jobs

_CELLS, _EPISODES = 500, 32  # by default
_MAX_TTIS = 10**7
# A job's size is fixed, because a network's rounding depends on the size of its batch.
_JOB_CELLS, _JOB_CHANNELS, _JOB_EPISODES = 125, 5_000_000, 8

Measure = Callable[[range], Columns]


def evaluate(
    agents: AgentList,
    scenario: str | os.PathLike[str] | Scenario = "paper",
    *,
    ttis: int | None = None,
    seed: int = 0,
    baseline: str = "myopic",
    references: bool | None = None,
    workers: int = 1,
    trust_pickle: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Play every agent on the same cells. Only decision times depend on `workers` or on the list.

    Args:
        agents: names as `nomagym_agents.load` takes them, each perhaps as `label=name`; or a
            dictionary from labels to names or agents. Several under one label are training seeds.
        ttis: by default 500 cells, or 32 episodes with traffic. A trace gives each cell once.
        baseline: the label or name of the agent that the others are paired against.
        references: whether to work out gap closed and the gap to the optimum or bound. By default
            yes, unless traffic or a power rule that runs in Python would make that slow.
    """
    scenario, seed = load_scenario(scenario).for_split("test"), checked_seed(seed)
    listed = entrants(agents, trust_pickle)
    jobs_of = _jobs(scenario, ttis)
    if references is None:
        references = not scenario.traffic and scenario.power in tuple(COMPILED_RULES)
    roles = {"baseline": listed.get(baseline) or [Entrant(baseline, baseline, trust_pickle)]}
    for name in ("myopic", "anneal") if references else ():
        roles[name] = [Entrant(name, name)]

    first = cells_of(scenario, seed, range(1))[0]
    measures: dict[object, Measure] = {}
    for entrant in (one for group in (*listed.values(), *roles.values()) for one in group):
        if _key(entrant) not in measures:
            entrant.warm_up(first)
            measures[_key(entrant)] = functools.partial(play, entrant, scenario, seed)
    top = None
    if references and not scenario.traffic and first.true_snr is None:
        top = "optimum" if solvable(scenario, seed) else "bound"
        measures[top] = functools.partial(ceiling, scenario, seed, exactly=top == "optimum")

    jobs = [functools.partial(measure, units) for measure in measures.values() for units in jobs_of]
    parts = iter(run_jobs(jobs, min(workers, len(jobs_of)), progress))
    measured = {key: _joined([next(parts) for _ in jobs_of], np.concatenate) for key in measures}

    def pooled(group: list[Entrant]) -> Columns:
        return _joined([measured[_key(entrant)] for entrant in group], np.stack)

    rewards = {role: pooled(group)["reward"] for role, group in roles.items()}
    if top is not None:
        rewards[top] = measured[top]["reward"][None]
    return Results(scenario, seed, baseline, {k: pooled(v) for k, v in listed.items()}, rewards)


def _key(entrant: Entrant) -> object:
    """An agent that is listed twice, or is also a reference, is played once."""
    return ("agent", entrant.source) if isinstance(entrant.source, str) else id(entrant.source)


def unit_count(scenario: Scenario, ttis: int | None) -> int:
    """Return how many cells or episodes `evaluate` plays."""
    if ttis is not None and not 1 <= ttis <= _MAX_TTIS:
        raise InputError(f"ttis = {ttis}: expected 1 to {_MAX_TTIS:,}")
    if scenario.trace is not None:
        return min(ttis or _MAX_TTIS, len(scenario.for_split("test").trace_cells()))
    if scenario.traffic:
        return -(-ttis // scenario.ttis) if ttis else _EPISODES
    return ttis or _CELLS


def _jobs(scenario: Scenario, ttis: int | None) -> list[range]:
    size = min(max(_JOB_CHANNELS // (scenario.devices * scenario.tones), 1), _JOB_CELLS)
    units, size = unit_count(scenario, ttis), _JOB_EPISODES if scenario.traffic else size
    return [range(start, min(start + size, units)) for start in range(0, units, size)]


def _joined(parts: list[Columns], join: Callable[..., np.ndarray]) -> Columns:
    return {name: join([part[name] for part in parts]) for name in parts[0]}
