"""The rewards of the floor and yardstick of each task and shift, which ship with the package."""

import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nomagym import InputError
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes
from nomagym.files.text import check_format_version, read_text
from nomagym_evaluate.agent_list import ListedAgent
from nomagym_evaluate.playing import batches_of, joined, player_of
from nomagym_evaluate.problems.base import Columns, Measure
from nomagym_evaluate.suite.shifts import shifts_of, task_named
from nomagym_evaluate.suite.tasks import TASKS, VERSION, Task
from nomagym_evaluate.workers import Progress, run_jobs

FORMAT_VERSION = 1
FILE = Path(__file__).parent / f"suite-{VERSION}.json"
_TOLERANCE = 1e-5  # processors round differently, so a hash of the cells' bytes would not do
_LONE_CELLS = 9
_fingerprints: dict[object, Floats] = {}  # several tasks share their cells


def player_on(task: Task, listed: ListedAgent) -> Measure:
    """Return what plays an agent under the task's rule, which does not bind its own scale."""
    if isinstance(listed.source, str) and listed.source in task.scale.values():
        task = task._replace(shown_power=None)
    return player_of(listed, task.trial)


def played(
    task: Task, listed: ListedAgent, workers: int = 1, progress: Progress | None = None
) -> Columns:
    """Return an agent's measurements on a task's test cells."""
    play, batches = player_on(task, listed), batches_of(task.trial.scenario, task.units)
    jobs = [functools.partial(play, units) for units in batches]
    return joined(run_jobs(jobs, workers, progress), np.concatenate)


def one_cell_ms(task: Task, listed: ListedAgent) -> float:
    """Return the milliseconds for a decision that is in no batch, as a real scheduler's is."""
    play, count = player_on(task, listed), 1 if task.trial.scenario.traffic else _LONE_CELLS
    return float(np.median([play(range(unit, unit + 1))["decision_ms"] for unit in range(count)]))


def fingerprint(task: Task) -> Floats:
    """Return a fixed rule's reward on each cell. Other channels, packets or rewards change it."""
    key = json.dumps(task.trial.scenario.as_dict()), task.seed, task.units, task.probe
    if key not in _fingerprints:
        _fingerprints[key] = played(task, ListedAgent(task.probe, task.probe))["reward"]
    return _fingerprints[key]


def stored(name: str) -> dict[str, Any]:
    """Return what `record` wrote of a task or shift, if it is of the cells that are played here."""
    document = json.loads(read_text(FILE))
    check_format_version(FILE, document["format_version"], FORMAT_VERSION)
    recorded, found = document["tasks"][name], fingerprint(task_named(name))
    expected = np.array(recorded["fingerprint"])
    if found.shape != expected.shape or not np.allclose(found, expected, 0, _TOLERANCE):
        raise InputError(
            f"the cells of task {name} are not those of suite {VERSION}, so no score could be "
            "compared with others. Was nomagym changed, or does this NumPy draw other random "
            f"numbers than {document['numpy']}? `nomagym evaluate` measures its own yardsticks"
        )
    digest = hashlib.sha256(json.dumps(recorded["fingerprint"]).encode()).hexdigest()
    return recorded | {"digest": digest}


def record(names: Sequence[str] = (), path: Path = FILE) -> None:
    """Measure the ends of these tasks and shifts, or of all, unless the file has them."""

    @functools.cache
    def measured(task: Task, agent: str) -> dict[str, Any]:
        columns = played(task, ListedAgent(agent, agent))
        rewards, each_ms = columns["reward"].round(9).tolist(), columns["decision_ms"].mean()
        found = {"agent": agent, "decision_ms": float(f"{each_ms:.3g}"), "rewards": rewards}
        return found | {"missed_urllc": missed_urllc(columns)}

    document = json.loads(read_text(path))
    for name in names or [name for task in TASKS for name in (task, *shifts_of(task))]:
        if name in document["tasks"]:
            continue
        cells = task_named(name)._replace(rule="", shown_power=None)  # two tasks share their cells
        ends = {role: measured(cells, agent) for role, agent in cells.scale.items()}
        document["tasks"][name] = {"fingerprint": fingerprint(cells).round(7).tolist()} | ends
        write_bytes(path, (json.dumps(document, allow_nan=False) + "\n").encode())


def missed_urllc(columns: Columns) -> float | None:
    """Return the URLLC packets lost in a mean TTI, where there are packets."""
    return float(columns["missed_urllc"].mean()) if "missed_urllc" in columns else None
