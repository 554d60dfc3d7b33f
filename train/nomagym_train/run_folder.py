"""A run folder: what was asked for, how far it got, and the weights."""

import contextlib
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from nomagym import InputError, Scenario
from nomagym.files.atomic import check_writable, write_json
from nomagym.files.text import check_format_version, read_text
from nomagym_agents.registry import RUN_WEIGHTS
from nomagym_train.recipe import Recipe

FORMAT_VERSION = 4  # earlier ones lack some settings; see `_before_version_3`
_LIBRARIES = ("nomagym", "gymnasium", "numba", "numpy", "stable-baselines3", "torch")
_LOCK = ".lock"


class RunFolder:
    """The files of one training run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = path / "run.json"
        self.checkpoint = path / "checkpoint.safetensors"
        self.best = path / RUN_WEIGHTS
        self.untrained = path / "untrained.safetensors"
        self.tensorboard = path / "tensorboard"

    def check_unused(self, advice: str = "pass --resume, or another --out") -> None:
        """Refuse a folder that holds a run, or a file that a run would replace."""
        if self.record.exists():
            raise InputError(f"{self.path} already holds a run; {advice}")
        for file in (self.checkpoint, self.best, self.untrained):
            if file.exists():
                raise InputError(f"{file} is in the way of a new run; choose another --out")
        check_writable(self.path)

    def check_same(self, asked: dict[str, Any], may_differ: tuple[str, ...] = ()) -> None:
        """Refuse to mix this run with one of other settings."""
        before, now = (
            {"seed": d["seed"]} | d["recipe"] | d["scenario"] for d in (self.read(), asked)
        )
        for name, value in now.items():
            if name not in may_differ and before[name] != value:
                raise InputError(
                    f"{self.path} was trained with {name} = {before[name]!r}, not {value!r}"
                )

    def as_begun(self, recipe: Recipe) -> Recipe:
        """Return `recipe` with the settings that a program older than them cannot have given."""
        stored, given = self.read()["recipe"], recipe.changed()
        names = [name for name in _before_version_3(stored) if name not in given]
        changes = {name: stored[name] for name in names if stored[name] != getattr(recipe, name)}
        return recipe.replace(**changes) if changes else recipe

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from training here. A killed process leaves no lock behind."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"another process is training in {self.path}") from None
        try:
            yield
        finally:
            lock.release()

    def read(self) -> dict[str, Any]:
        """Return `run.json`."""
        if not self.record.exists():
            raise InputError(f"{self.path} holds no run")
        try:
            record = json.loads(read_text(self.record))
            check_format_version(self.record, record["format_version"], FORMAT_VERSION)
            missing = {"seed", "recipe", "scenario", "history", "finished"} - record.keys()
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{self.record} is damaged: {error}") from None
        if missing:
            raise InputError(f"{self.record} is damaged: it lacks {', '.join(sorted(missing))}")
        for part, kind in (("recipe", Recipe), ("scenario", Scenario)):
            if not isinstance(record[part], dict):
                raise InputError(f"{self.record} is damaged: its {part} is not a table")
            record[part] = kind().as_dict() | record[part]
        if record["format_version"] < 3:
            record["recipe"] |= _before_version_3(record["recipe"])
        return record

    def write(self, asked: dict[str, Any], history: list[dict[str, float]], finished: bool) -> None:
        """Write `run.json`."""
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        versions["python"] = platform.python_version()
        progress = {"versions": versions, "finished": finished, "history": history}
        write_json(self.record, {"format_version": FORMAT_VERSION} | asked | progress)


def _before_version_3(recipe: dict[str, Any]) -> dict[str, Any]:
    """Return the values under which an older run trained. Other new settings had their defaults."""
    values: dict[str, Any] = {}
    if any("scenario" in entry for entry in recipe["mix"]):
        values["mix_inherits"] = False
    if recipe["algo"] == "imitation":
        values["imitation_batch_size"] = max(recipe["batch_size"] // recipe["twins"], 1)
    return values
