"""Scoring agents on the benchmark's tasks."""

import contextlib
import itertools
import math
import numbers
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nomagym import InputError
from nomagym.arrays import Floats, whole
from nomagym.errors import unknown
from nomagym.settings import names_among
from nomagym_evaluate.agent_list import AgentList, ListedAgent, by_label
from nomagym_evaluate.playing import joined
from nomagym_evaluate.problems import MARKED, PROBLEMS
from nomagym_evaluate.problems.base import Columns
from nomagym_evaluate.statistics import estimate
from nomagym_evaluate.suite import yardsticks
from nomagym_evaluate.suite.scores import Entry, Scores
from nomagym_evaluate.suite.shifts import shifts_of, task_named
from nomagym_evaluate.suite.tasks import TASKS, Task
from nomagym_evaluate.training_records import training_minutes as minutes_on_record
from nomagym_evaluate.workers import Progress

Listed = dict[str, list[ListedAgent]]  # each label's training seeds
Refusals = dict[str, dict[str, str]]  # the reason, by task and label


def bench(
    agents: AgentList,
    tasks: str | Sequence[str] | None = None,
    *,
    training_minutes: Mapping[str, float] | None = None,
    workers: int = 1,
    trust_pickle: bool = False,
    progress: Progress | None = None,
    shifts: bool = False,
) -> Scores:
    """Score each agent on those of the tasks whose rule it keeps.

    Args:
        agents: as for `evaluate`. Several under one label are training seeds, and are pooled.
        tasks: by default all.
        training_minutes: of one seed, by label. Run folders and shipped weights know their own.
        workers: processes. More than one spoils the decision times.
        shifts: whether to play each task's other scenarios too.
    """
    if not isinstance(shifts, bool):
        raise InputError(f"shifts = {shifts!r}: expected True or False")
    listed, workers = by_label(agents, trust_pickle), whole("workers", workers, 1)
    minutes = _minutes(listed, training_minutes)
    admitted, refused = _admitted(
        listed, list(TASKS) if tasks is None else names_among("task", tasks, list(TASKS))
    )
    if idle := [name for name in refused if tasks is not None and name not in admitted]:
        raise InputError(f"no agent can play task {idle[0]}: {_reasons(refused[idle[0]])}")
    admitted |= {shift: admitted[name] for name in admitted if shifts for shift in shifts_of(name)}
    stored = {name: yardsticks.stored(name) for name in admitted}
    runs, done = sum(len(group) for groups in admitted.values() for group in groups.values()), 0

    def play(task: Task, one: ListedAgent) -> Columns:
        nonlocal done
        overall = progress and (lambda some, jobs: progress(done * jobs + some, runs * jobs))
        _check_decides(task, one, columns := yardsticks.played(task, one, workers, overall))
        done += 1
        return columns

    scores = Scores({}, {}, {name: its["digest"][:16] for name, its in stored.items()}, refused)
    for name, groups in admitted.items():
        task, references = task_named(name), [stored[name][end] for end in ("floor", "yardstick")]
        scale = [np.array(reference["rewards"]) for reference in references]
        entries = (scores.tasks if name in TASKS else scores.shifts).setdefault(name, {})
        scores.ends[name] = {}
        for reference, rewards in zip(references, scale, strict=True):
            agent = reference["agent"]
            scores.ends[name][agent] = _entry(rewards[None], scale, None, reference["decision_ms"])
            scores.details[name, agent] = {"missed_urllc": reference.get("missed_urllc")}
        for label, group in groups.items():
            with _or_not_scored(refused, name, label):
                columns = joined([play(task, one) for one in group], np.stack)
                details = {"missed_urllc": yardsticks.missed_urllc(columns)}
                if name in TASKS:
                    details["one_cell_ms"] = yardsticks.one_cell_ms(task, group[0])
                each_ms = float(columns["decision_ms"].mean())
                entries[label] = _entry(columns["reward"], scale, minutes[label], each_ms)
                scores.details[name, label] = details
    if not any(scores.tasks.values()):
        _check_each_plays(listed, scores.tasks, refused)
    return scores


def _entry(rewards: Floats, scale: list[Floats], minutes: float | None, each_ms: float) -> Entry:
    floor, yardstick = scale
    score = estimate(rewards - floor, yardstick - floor)
    by_seed = (rewards - floor).mean(axis=1) / (yardstick - floor).mean()
    return Entry(score, estimate(rewards), len(rewards), minutes, each_ms, (*by_seed.tolist(),))


@contextlib.contextmanager
def _or_not_scored(refused: Refusals, task: str, label: str) -> Iterator[None]:
    """Note why an agent fails on a task, so that the other scores are not lost."""
    try:
        yield
    except InputError as error:
        refused.setdefault(task, {})[label] = str(error)
    except Exception as error:  # a user's policy can raise anything
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = f"{type(error).__name__} in {Path(place.filename).name}, line {place.lineno}"
        refused.setdefault(task, {})[label] = f"agent {label!r} failed with {reason}: {error}"


def _admitted(listed: Listed, names: list[str]) -> tuple[dict[str, Listed], Refusals]:
    """Return who plays each task, and why the others do not."""
    admitted: dict[str, Listed] = {}
    refused: Refusals = {}
    for name, (label, group) in itertools.product(names, listed.items()):
        with _or_not_scored(refused, name, label):
            for one in group:
                _try_out(TASKS[name], one)
            admitted.setdefault(name, {})[label] = group
    _check_each_plays(listed, admitted, refused)
    return admitted, refused


def _check_each_plays(listed: Listed, playing: Mapping[str, Any], refused: Refusals) -> None:
    for label in listed:
        if not any(label in labels for labels in playing.values()):
            reasons = {name: its[label] for name, its in refused.items() if label in its}
            raise InputError(f"{label} cannot play {', '.join(reasons)}: {_reasons(reasons)}")


def _try_out(task: Task, listed: ListedAgent) -> None:
    """Play one cell, and refuse an agent that breaks the task's rule."""
    sees_all = isinstance(listed.fresh(PROBLEMS[task.problem]), task.all_seeing)
    if sees_all and listed.source not in task.scale.values():
        raise InputError(f"agent {listed.label!r}: it sees more than the task allows")
    _check_decides(task, listed, yardsticks.player_on(task, listed)(range(1)))


def _check_decides(task: Task, listed: ListedAgent, columns: Columns) -> None:
    for other in MARKED:
        if other.name != task.problem and np.any(columns.get(other.mark, 0)):
            raise InputError(
                f"agent {listed.label!r}: it {other.deed}, which only {other.name} allows"
            )


def _reasons(by_name: dict[str, str]) -> str:
    return "; ".join(dict.fromkeys(by_name.values()))


def _minutes(listed: Listed, given: Mapping[str, float] | None) -> dict[str, float | None]:
    if not isinstance(given, Mapping | None):
        raise InputError("training_minutes must be a dictionary from agents' labels to minutes")
    minutes: dict[str, float | None] = {}
    for label, group in listed.items():
        known = [m for one in group if (m := minutes_on_record(one.source)) is not None]
        minutes[label] = sum(known) / len(group) if len(known) == len(group) else None
    for label, value in (given or {}).items():
        if label not in listed:
            raise unknown("agent in training_minutes", label, listed)
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"training_minutes of {label} = {value!r}: expected 0 or more")
        minutes[label] = float(value)
    return minutes
