"""The benchmark's results, as JSON and as tables."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rich.table import Table

from nomagym import __version__
from nomagym.files.atomic import write_json
from nomagym.files.text import checked_path
from nomagym.rendering.tables import literal, plain_table
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems import PROBLEMS
from nomagym_evaluate.statistics import Estimate
from nomagym_evaluate.suite.shifts import shifts_of, task_named
from nomagym_evaluate.suite.tasks import VERSION

FORMAT_VERSION = 1
HEADER = ("agent", "score", "reward", "seeds", "training min", "ms/decision", "ms alone")
_NUMBER = Metric("", "z.2f")


class Entry(NamedTuple):
    """One agent on one task, pooled over its training seeds."""

    score: Estimate
    reward: Estimate
    training_seeds: int
    training_minutes: float | None  # of one seed
    decision_ms: float
    seed_scores: tuple[float, ...] = ()  # each training seed's own, in the order listed


@dataclass(frozen=True)
class Scores:
    """What `bench` measured: `tasks[task][agent].score` is a mean with its 95% interval.

    `shifts` is the same, by names such as `raw/pairs`. The other fields cover both.
    """

    tasks: dict[str, dict[str, Entry]]
    ends: dict[str, dict[str, Entry]]  # the same for each task's floor and yardstick
    fingerprints: dict[str, str]
    not_scored: dict[str, dict[str, str]]  # the reason, by task and agent
    shifts: dict[str, dict[str, Entry]] = field(default_factory=dict)
    # By task and agent: `one_cell_ms`, and `missed_urllc` packets in a mean TTI.
    details: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)

    def over_shifts(self, task: str, agent: str) -> tuple[float, float] | None:
        """Return an agent's mean and worst score, if it played all of the task's shifts."""
        entries = [self.shifts.get(name, {}).get(agent) for name in shifts_of(task)]
        found = [entry.score.mean for entry in entries if entry and entry.score.mean is not None]
        return (sum(found) / len(found), min(found)) if len(found) == len(entries) else None

    def as_dict(self) -> dict[str, Any]:
        """Return what `write_json` writes."""
        tasks = {name: self._described(name, entries) for name, entries in self.tasks.items()}
        for name, task in tasks.items() if self.shifts else ():
            task["shifts"] = {
                shift.partition("/")[2]: self._described(shift, self.shifts[shift])
                for shift in shifts_of(name)
            }
            for label, entry in task["agents"].items():
                mean, worst = self.over_shifts(name, label) or (None, None)
                entry |= {"shift_mean": mean, "shift_worst": worst}
        about = {"format_version": FORMAT_VERSION, "suite": VERSION}
        return about | {"nomagym": __version__, "tasks": tasks, "not_scored": self.not_scored}

    def write_json(self, path: str | os.PathLike[str]) -> None:
        """Write every score, with the suite's version and the cells' fingerprints."""
        write_json(checked_path(path), self.as_dict())

    def terminal_output(self) -> list[str | Table]:
        """Return a table for each task, and why any agent is missing from one."""
        output: list[str | Table] = [
            f"nomagym {__version__}, suite {VERSION}; 95% intervals in brackets"
        ]
        for name, task in self.as_dict()["tasks"].items():
            table = plain_table(*HEADER, right=HEADER[1:])
            for label, role, *figures in ranking(task):
                table.add_row(*map(literal, [label + role, *figures]))
            output += ["", f"{name}: {task['units']} {task['unit']}s of {task['scenario']}", table]
            output += _shift_tables(name, task) if self.shifts else []
        reasons = [
            f"Not scored on {name}: {reason}"
            for name, refused in self.not_scored.items()
            for reason in refused.values()
        ]
        return output + ["", *reasons] * bool(reasons)

    def _described(self, name: str, entries: dict[str, Entry]) -> dict[str, Any]:
        def rows(by_label: dict[str, Entry]) -> dict[str, Any]:
            return {
                label: entry._asdict()
                | {"score": entry.score._asdict(), "reward": entry.reward._asdict()}
                | self.details.get((name, label), {})
                for label, entry in by_label.items()
            }

        task = task_named(name)
        return {
            "rule": task.rule,
            "scenario": task.preset,
            "changes": dict(task.changes),
            "unit": "episode" if task.trial.scenario.traffic else "cell",
            "units": task.units,
            "reward_digits": PROBLEMS[task.problem].reward_digits,
            "fingerprint": self.fingerprints[name],
            **task.scale,
            "ends": rows(self.ends[name]),
            "agents": rows(entries),
        }


def ranking(task: dict[str, Any]) -> list[list[str]]:
    """Return the rows for a task of the JSON, best first: label, role and the rest of `HEADER`."""
    roles = {task["floor"]: " (floor)", task["yardstick"]: " (yardstick)"}
    reward = Metric("", f"z.{task.get('reward_digits', 2)}f")
    rows = [(label, roles[label], entry) for label, entry in task["ends"].items()]
    rows += [(label, "", entry) for label, entry in task["agents"].items()]
    return [
        [
            label,
            role,
            (_NUMBER.mean if role else _NUMBER.full)(Estimate(**entry["score"])),
            reward.mean(Estimate(**entry["reward"])),
            str(entry["training_seeds"]),
            *(
                figure(entry.get(n), ".3g")
                for n in ("training_minutes", "decision_ms", "one_cell_ms")
            ),
        ]
        for label, role, entry in sorted(rows, key=lambda row: -row[2]["score"]["mean"])
    ]


def figure(value: float | None, style: str = "z.2f") -> str:
    """Return a number as a table shows it."""
    return "-" if value is None else format(value, style)


def _shift_tables(name: str, task: dict[str, Any]) -> list[str | Table]:
    """Return a table for each agent. With packets, it sets the URLLC losses beside the floor's."""
    output: list[str | Table] = []
    figures = ["score", f"{task['unit']}s"] + ["URLLC lost", "by floor"] * (task["unit"] != "cell")
    for label, summary in task["agents"].items():
        table = plain_table("shift", "scenario", *figures, right=figures)
        for shift, its in task["shifts"].items():
            entry, floor = its["agents"].get(label, {}), its["ends"][its["floor"]]
            changes = (f"{setting}={value}" for setting, value in its["changes"].items())
            score = _NUMBER.full(Estimate(**entry["score"])) if entry else "-"
            lost = (figure(one.get("missed_urllc"), ".3g") for one in (entry, floor))
            cells = [score, str(its["units"]), *lost][: len(figures)]
            table.add_row(*map(literal, [shift, ", ".join([its["scenario"], *changes]), *cells]))
        for summed in ("mean", "worst"):
            table.add_row(summed, "", figure(summary[f"shift_{summed}"]))
        output += ["", f"{label} on the shifts of {name}", table]
    return output
