"""Scoring agents on the benchmark's tasks."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nomagym import InputError
from nomagym.arrays import Floats, whole
from nomagym.errors import unknown
from nomagym.settings import names_among
from nomagym_agents.grant_free.genie import Genie
from nomagym_evaluate import access
from nomagym_evaluate.entrants import AgentList, entrants
from nomagym_evaluate.evaluation import joined, player_of
from nomagym_evaluate.playing import CHOSE, Columns, Entrant
from nomagym_evaluate.statistics import estimate
from nomagym_evaluate.suite import yardsticks
from nomagym_evaluate.suite.scores import Entry, Scores
from nomagym_evaluate.suite.tasks import SEED, TASKS, Task
from nomagym_evaluate.suite.training_time import training_minutes as minutes_on_record
from nomagym_evaluate.workers import Progress

Field = dict[str, list[Entrant]]  # each label's training seeds


def bench(
    agents: AgentList,
    tasks: str | Sequence[str] | None = None,
    *,
    training_minutes: Mapping[str, float] | None = None,
    workers: int = 1,
    trust_pickle: bool = False,
    progress: Progress | None = None,
) -> Scores:
    """Score each agent on those of the tasks whose rule it keeps.

    Args:
        agents: as for `evaluate`. Several under one label are training seeds, and are pooled.
        tasks: by default all.
        training_minutes: of one seed, by label. Run folders and shipped weights know their own.
        workers: processes. More than one spoils the decision times.
    """
    listed, workers = entrants(agents, trust_pickle), whole("workers", workers, 1)
    minutes = _minutes(listed, training_minutes)
    fields, refused = _admitted(
        listed, list(TASKS) if tasks is None else names_among("task", tasks, list(TASKS))
    )
    if idle := [name for name in refused if tasks is not None and name not in fields]:
        raise InputError(f"no agent can play task {idle[0]}: {_reasons(refused[idle[0]])}")
    stored = {name: yardsticks.stored(name) for name in fields}
    runs, done = sum(len(group) for field in fields.values() for group in field.values()), 0

    def overall(jobs_done: int, jobs: int) -> None:
        if progress:
            progress(done * jobs + jobs_done, runs * jobs)

    scores = Scores({}, {}, {name: ends["digest"][:16] for name, ends in stored.items()}, refused)
    for name, field in fields.items():
        task, ends = TASKS[name], [stored[name][end] for end in ("floor", "yardstick")]
        scale = [np.array(end["rewards"]) for end in ends]
        scores.tasks[name], scores.ends[name] = {}, {}
        for end in ends:
            entry = _entry(np.array([end["rewards"]]), scale, None, end["decision_ms"])
            scores.ends[name][end["agent"]] = entry
        for label, group in field.items():
            seeds = []
            for entrant in group:
                seeds.append(yardsticks.played(task, entrant, workers, overall))
                _check_clusters(task, entrant, seeds[-1])
                done += 1
            columns = joined(seeds, np.stack)
            each_ms = float(columns["decision_ms"].mean())
            scores.tasks[name][label] = _entry(columns["reward"], scale, minutes[label], each_ms)
    return scores


def _entry(rewards: Floats, scale: list[Floats], minutes: float | None, each_ms: float) -> Entry:
    floor, yardstick = scale
    score = estimate(rewards - floor, yardstick - floor)
    return Entry(score, estimate(rewards), len(rewards), minutes, each_ms)


def _admitted(listed: Field, names: list[str]) -> tuple[dict[str, Field], dict[str, Any]]:
    """Return who plays each task, and why the others do not. Every agent must play one."""
    fields: dict[str, Field] = {}
    refused: dict[str, dict[str, str]] = {}
    for label, group in listed.items():
        reasons = {}
        for name in names:
            try:
                seeds = [_under_the_rule(TASKS[name], entrant) for entrant in group]
            except InputError as error:
                refused.setdefault(name, {})[label] = reasons[name] = str(error)
            else:
                fields.setdefault(name, {})[label] = seeds
        if len(reasons) == len(names):
            raise InputError(f"{label} cannot play {', '.join(names)}: {_reasons(reasons)}")
    return {name: fields[name] for name in names if name in fields}, refused


def _under_the_rule(task: Task, entrant: Entrant) -> Entrant:
    """Return the entrant as it plays the task, having tried it on one cell."""
    if isinstance(entrant.source, str) and entrant.source in (task.floor, task.yardstick):
        return entrant  # these define the scale
    entrant, scenario = replace(entrant, power=task.shown_power), task.scenario
    if scenario.grant_free and isinstance(access.fresh(entrant), Genie):
        raise InputError(f"agent {entrant.label!r}: it sees every device")
    _check_clusters(task, entrant, player_of(entrant, scenario, SEED, {})(range(1)))
    return entrant


def _check_clusters(task: Task, entrant: Entrant, columns: Columns) -> None:
    if columns[CHOSE].any() and not task.free_clusters:
        raise InputError(f"agent {entrant.label!r}: it chooses clusters, which only joint allows")


def _reasons(by_name: dict[str, str]) -> str:
    return "; ".join(dict.fromkeys(by_name.values()))


def _minutes(listed: Field, given: Mapping[str, float] | None) -> dict[str, float | None]:
    if not isinstance(given, Mapping | None):
        raise InputError("training_minutes must be a dictionary from agents' labels to minutes")
    minutes: dict[str, float | None] = {}
    for label, group in listed.items():
        known = [m for entrant in group if (m := minutes_on_record(entrant.source)) is not None]
        minutes[label] = sum(known) / len(group) if len(known) == len(group) else None
    for label, value in (given or {}).items():
        if label not in listed:
            raise unknown("agent in training_minutes", label, listed)
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"training_minutes of {label} = {value!r}: expected 0 or more")
        minutes[label] = float(value)
    return minutes
