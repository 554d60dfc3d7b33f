"""Evaluating agents on the same cells."""

import functools
import itertools
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from nomagym import InputError, Scenario, load_scenario
from nomagym.arrays import whole
from nomagym.errors import warn
from nomagym.scenarios.describing import data_in_use
from nomagym.seeds import checked_seed
from nomagym.settings import Usual, import_object, warn_of_no_effect
from nomagym_evaluate.agent_list import AgentList, ListedAgent, by_label
from nomagym_evaluate.output.tables import EVERY
from nomagym_evaluate.playing import batches_of, joined, player_of, unit_count
from nomagym_evaluate.problems import MARKED, problem_of
from nomagym_evaluate.problems.base import AGE_PEAKS, Columns, Measure, OwnMetrics, Problem, Trial
from nomagym_evaluate.problems.tones import kinds_of_cell
from nomagym_evaluate.results import Results
from nomagym_evaluate.training_records import trained_elsewhere
from nomagym_evaluate.workers import Progress, run_jobs

_TAKEN = {*EVERY, *(one.mark for one in MARKED), AGE_PEAKS, "latency_urllc", "latency_mmtc"}
_TAKEN -= {"age_ms", "peak_age_ms", "power_score"}  # users' programs had these names first
_TAKEN |= {"agent", "run", "cell", "episode", "format_version"}
USUAL_BASELINE = Usual("myopic")


def evaluate(
    agents: AgentList,
    scenario: str | os.PathLike[str] | Scenario = "paper",
    *,
    ttis: int | None = None,
    seed: int = 0,
    baseline: str = USUAL_BASELINE,
    references: bool | None = None,
    workers: int = 1,
    trust_pickle: bool = False,
    progress: Progress | None = None,
    metrics: Mapping[str, Any] | None = None,
) -> Results:
    """Play every agent on the same cells. Only decision times depend on `workers` or on the list.

    Args:
        agents: names as `nomagym_agents.load` takes them, each perhaps as `label=name`; or a
            dictionary from labels to names or agents. Several under one label are training seeds.
        ttis: by default 500 cells, or 32 episodes with traffic, and 200 with grant-free access.
            A trace gives each cell once.
        baseline: the label or name of the agent that the others are paired against. The default
            is the problem's floor: `best-tone` with grant-free access, and `best-fit` for NB-IoT.
        references: whether to work out the score, the gap to the optimum or bound and, if an agent
            chooses clusters or powers, that problem's score. By default yes, unless traffic or a
            power rule that runs in Python would make that slow.
        metrics: your own, by name: each a function of an `Outcome`, or with grant-free access of
            a `TTIRecord`, or for NB-IoT of the finished carrier; or its `module:name`.
    """
    scenario, seed = load_scenario(scenario).for_split("test"), checked_seed(seed)
    if not isinstance(baseline, Hashable):
        raise InputError(f"baseline = {baseline!r}: expected an agent's label or name")
    listed, workers = by_label(agents, trust_pickle), whole("workers", workers, 1)
    problem, units = problem_of(scenario), unit_count(scenario, ttis)
    trial, batches = (
        Trial(scenario, seed, checked_metrics(metrics, problem)),
        batches_of(scenario, units),
    )
    if not scenario.traffic and scenario.changed().get("ttis", 1) > 1:
        warn_of_no_effect(["ttis"], "as a setting here: each cell stands alone. --ttis counts them")
    if ttis and ttis > units and scenario.trace is not None:
        warn(f"ttis = {ttis}, but this part of the trace has only {units} cells")
    references = problem.references_are_quick(scenario) if references is None else references
    baseline = problem.floor if isinstance(baseline, Usual) else baseline
    roles = {"baseline": listed.get(baseline) or [ListedAgent(baseline, baseline, trust_pickle)]}
    roles |= _scale(problem, scenario) if references else {}
    measured: dict[object, Columns] = {}

    def measure(groups: Iterable[list[ListedAgent]], measures: dict[object, Measure]) -> None:
        for one in itertools.chain(*groups):
            if _key(one) not in measures and _key(one) not in measured:
                measures[_key(one)] = player_of(one, trial)
        jobs = [functools.partial(play, batch) for play in measures.values() for batch in batches]
        parts = iter(run_jobs(jobs, min(workers, len(batches)), progress) if jobs else ())
        for key in measures:
            measured[key] = joined([next(parts) for _ in batches], np.concatenate)

    def pooled(group: list[ListedAgent]) -> Columns:
        return joined([measured[_key(one)] for one in group], np.stack)

    ceilings = problem.ceilings(trial) if references else {}
    measure([*listed.values(), *roles.values()], dict(ceilings.items()))
    columns = {label: pooled(group) for label, group in listed.items()}
    took_on: dict[str, Any] = {
        one.takers: tuple(label for label, its in columns.items() if np.any(its.pop(one.mark, 0)))
        for one in MARKED
    }
    for other in MARKED:
        roles |= _scale(other, scenario) if references and took_on[other.takers] else {}
    measure(roles.values(), {})
    rewards = {role: pooled(group)["reward"] for role, group in roles.items()}
    rewards |= {name: measured[name]["reward"][None] for name in ceilings}
    own, counts = tuple(trial.metrics), _device_counts(trial, units)
    remarks = data_in_use(scenario)
    for label, group in listed.items():
        remarks += trained_elsewhere(label, [one.source for one in group], scenario)
    about: dict[str, Any] = {"counts": counts, "remarks": tuple(remarks)} | took_on
    return Results(scenario, seed, baseline, columns, rewards, own, **about)


def _scale(problem: Problem, scenario: Scenario) -> dict[str, list[ListedAgent]]:
    agents = {problem.floor: problem.floor_agent(scenario), problem.yardstick: problem.yardstick}
    agents |= {rule: rule for rule in problem.other_rules}
    return {role: [ListedAgent(agent, agent)] for role, agent in agents.items()}


def _device_counts(trial: Trial, units: int) -> tuple[float, ...]:
    """Return a cell's mean number of URLLC and of mMTC devices. Traffic counts packets instead."""
    if trial.scenario.traffic:
        return ()
    cells = kinds_of_cell(trial.scenario, trial.seed)[:units]
    return tuple(np.mean([(cell.urllc.sum(), (~cell.urllc).sum()) for cell in cells], axis=0))


def checked_metrics(metrics: Mapping[str, Any] | None, *problems: Problem) -> OwnMetrics:
    """Return a user's metrics as functions, by name."""
    if not isinstance(metrics, Mapping | None):
        raise InputError("metrics must be a dictionary from names to functions of an Outcome")
    own, taken = {}, _TAKEN.union(*(table for one in problems for table in one.tables))
    for name, function in (metrics or {}).items():
        if not isinstance(name, str) or not name or name in taken or name.endswith("_reward"):
            raise InputError(f"a metric cannot be named {name!r}, which evaluate needs for itself")
        own[name] = import_object(function) if isinstance(function, str) else function
        if not callable(own[name]):
            raise InputError(f"metric {name!r} is {function!r}; expected a function of an Outcome")
    return own


def _key(listed: ListedAgent) -> object:
    """An agent that is listed twice, or is also a reference, is played once."""
    return ("agent", listed.source) if isinstance(listed.source, str) else id(listed.source)
