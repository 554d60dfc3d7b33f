"""The rewards of each task's floor and yardstick, which ship with the package."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from nomagym import InputError
from nomagym.arrays import Floats
from nomagym.files.atomic import write_bytes
from nomagym.files.text import check_format_version, read_text
from nomagym_evaluate.evaluation import joined, player_of
from nomagym_evaluate.playing import Columns, Entrant
from nomagym_evaluate.suite.tasks import SEED, TASKS, VERSION, Task
from nomagym_evaluate.workers import Progress, run_jobs

FORMAT_VERSION = 1
FILE = Path(__file__).parent / f"suite-{VERSION}.json"
_TOLERANCE = 1e-5  # processors round differently, so a hash of the cells' bytes would not do


def played(
    task: Task, entrant: Entrant, workers: int = 1, progress: Progress | None = None
) -> Columns:
    """Return an agent's measurements on a task's test cells."""
    play = player_of(entrant, task.scenario, SEED, {})
    jobs = [functools.partial(play, units) for units in task.batches]
    return joined(run_jobs(jobs, workers, progress), np.concatenate)


def fingerprint(task: Task) -> Floats:
    """Return a fixed rule's reward on each cell. Other channels, packets or rewards change it."""
    return played(task, Entrant(task.probe, task.probe))["reward"]


def stored(name: str) -> dict[str, Any]:
    """Return what `record` wrote of a task, having checked that it is of the cells played here."""
    document = json.loads(read_text(FILE))
    check_format_version(FILE, document["format_version"], FORMAT_VERSION)
    ends, found = document["tasks"][name], fingerprint(TASKS[name])
    expected = np.array(ends["fingerprint"])
    if found.shape != expected.shape or not np.allclose(found, expected, 0, _TOLERANCE):
        raise InputError(
            f"the cells of task {name} are not those of suite {VERSION}, so no score could be "
            "compared with others. Was nomagym changed, or does this NumPy draw other random "
            f"numbers than {document['numpy']}? `nomagym evaluate` measures its own yardsticks"
        )
    return ends | {"digest": hashlib.sha256(json.dumps(ends["fingerprint"]).encode()).hexdigest()}


def record(path: Path = FILE) -> None:
    """Measure every floor and yardstick, on one core, and write them."""

    @functools.cache
    def end(task: Task, agent: str) -> dict[str, Any]:
        columns = played(task, Entrant(agent, agent))
        rewards, each_ms = columns["reward"].round(9).tolist(), columns["decision_ms"].mean()
        return {"agent": agent, "decision_ms": float(f"{each_ms:.3g}"), "rewards": rewards}

    tasks = {}
    for name, task in TASKS.items():
        cells = task._replace(rule="", shown_power=None)  # two tasks share their cells
        tasks[name] = {
            "fingerprint": fingerprint(task).round(7).tolist(),
            "floor": end(cells, task.floor),
            "yardstick": end(cells, task.yardstick),
        }
    about = {"format_version": FORMAT_VERSION, "suite": VERSION, "numpy": np.__version__}
    write_bytes(path, (json.dumps(about | {"tasks": tasks}, allow_nan=False) + "\n").encode())
