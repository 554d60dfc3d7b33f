"""The benchmark's stored results. Name steps to run only those, on a quiet machine.

`yardsticks` adds the ends of a new task or shift to those that ship with the package, `entries`
scores the built-in agents, and `page` turns their scores and those of `learners.py` into
docs/leaderboard.md. `entries:raw:joint` scores only those tasks.
"""

import json
import sys
from pathlib import Path
from typing import Any

from markdown_tables import markdown

from nomagym_agents.problems import SHIPPED
from nomagym_evaluate import bench
from nomagym_evaluate.agent_list import ListedAgent
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.statistics import Estimate
from nomagym_evaluate.suite.scores import HEADER, figure, ranking
from nomagym_evaluate.suite.tasks import TASKS
from nomagym_evaluate.suite.yardsticks import one_cell_ms, record

SCORES = Path(__file__).with_suffix(".json")
LEARNERS = SCORES.with_name("learners.json")
PAGE = Path(__file__).parent.parent / "docs" / "leaderboard.md"
AGENTS = {
    "lookahead": "greedy,linear,dqn,ppo,ppo+search",
    "raw": "random,round-robin,linear-compact,ppo-raw,imitation-raw",
    "joint": "random+anneal,half-urllc+ppo,half-urllc+anneal,ppo-joint,ppo-joint+search,"
    "ppo-joint[tone_policy=ppo-raw],ppo-joint[tone_policy=imitation-raw]",
    "power": "convex,waterfilling,per-tone,ppo-power",
    "traffic": "proportional-fair,edf,ppo,ppo-traffic",
    "grant-free": "aloha,home-tone,noma-aloha,backoff,q-learning,ppo-grant-free",
    "nb-iot": "fcfs,edf,ppo-nb-iot",
}
_ALIKE = {  # what they see, and what they learned from
    "random round-robin equal": "no channel; -",
    "greedy myopic edf proportional-fair": "the cell, and each tone tried with the power rule; -",
    "anneal anneal-joint random+anneal half-urllc+anneal power-search": "the cell, and a search; -",
    "convex waterfilling per-tone": "the cell; -",
    "linear dqn ppo ppo-traffic half-urllc+ppo": "the planner's features; rewards",
    "ppo+search": "the planner's features, and a search; rewards",
    "linear-compact": "compact rows; rewards",
    "ppo-raw": "raw channels and their margins; rewards",
    "imitation-raw": "raw channels and their margins; `ppo`'s choices, and rewards",
    "ppo-joint": "raw channels, and the planner for the tones; rewards",
    "ppo-joint[tone_policy=ppo-raw]": "raw channels and their margins; rewards",
    "ppo-joint[tone_policy=imitation-raw]": "raw channels and their margins; as `imitation-raw`",
    "ppo-joint+search": "raw channels, the planner for the tones, and a search; rewards",
    "ppo-power": "a cluster's mean SNRs; rewards",
    "aloha home-tone best-tone noma-aloha backoff": "its own row; -",
    "q-learning": "its own row; its results within the episode",
    "ppo-grant-free": "its own row and past results; the receiver's verdict on actions not taken",
    "fcfs": "arrival times and bookings; -",
    "best-fit": "queues, bookings, and link budgets from mean losses; -",
    "ppo-nb-iot": "the same as `best-fit`; that rule's choices, and rewards",
    "foresight": "the true future, and a search; -",
    "genie": "every device, and a search; -",
}
ABOUT = {name: about for names, about in _ALIKE.items() for name in names.split()}
NAMESAKES = {"nb-iot": {"edf": ABOUT["best-fit"]}}
INTRODUCTION = """\
# Leaderboard

nomagym {version}, suite {suite} of [the benchmark](benchmark.md), with 95% intervals.
`python benchmarks/learners.py` trains and scores the entries that do not ship.
`python benchmarks/leaderboard.py` scores the built-in agents, and writes this page.

| entries | what they are |
|---|---|
| `starter` | That task's [starter](how-to/starters.md). |
| `recipe ...` | That [recipe](reference/recipes.md), as it is. |
| `SB3 ...` | Stable-Baselines3's own algorithm, with the settings of \
[sb3_compact.py](../examples/sb3_compact.py) or [sb3_power.py](../examples/sb3_power.py). |
| `stock ...` | The same with its MLP and its default settings, for 100,000 steps. |
| the others | [Built-in agents](reference/agents.md). `imitation-raw` and `ppo-joint` \
[build on `ppo`](../agents/nomagym_agents/shipped/README.md), \
whose training time comes on top of theirs. |

With one seed, an interval covers the cells alone. The *planner* calls the power rule, and the raw
network's [*margins*](background/learners.md#on-the-raw-channels) hold a part of it. Only the
built-in agents have played the [shifts](benchmark.md#shifts). A shift's *gap* is the yardstick's
reward less the floor's.

A decision is one cell, one TTI of all devices in `grant-free`, or one grant or wait in `nb-iot`.
`ms/decision` is in a batch, and `ms alone` one at a time. Both are for one core of the
[older machine](results.md), with its other core busy. Training minutes, and the `ms/decision` of
the floors and yardsticks, are from two machines that differ by a factor of up to 4.
"""


def entries(*names: str) -> None:
    for name in names or AGENTS:
        document = bench(AGENTS[name], name, shifts=True).as_dict()
        for label, end in document["tasks"][name]["ends"].items():  # as they are, on this machine
            end["one_cell_ms"] = one_cell_ms(TASKS[name], ListedAgent(label, label))
        tasks = json.loads(SCORES.read_text())["tasks"] | document["tasks"]
        SCORES.write_text(json.dumps(document | {"tasks": tasks}) + "\n")


def stored() -> dict[str, Any]:
    """Return the scores of the built-in agents and of the other learners, as one document."""
    scores = json.loads(SCORES.read_text())
    for task, learners in json.loads(LEARNERS.read_text()).items():
        scores["tasks"][task]["agents"] |= learners
    return scores


def over_shifts(task: dict[str, Any], agent: str) -> list[str]:
    return [figure(task["agents"].get(agent, {}).get(f"shift_{n}")) for n in ("mean", "worst")]


def by_shift(task: dict[str, Any]) -> str:
    """Return a table of the trained agents' scores; with packets, of their URLLC losses too."""
    trained = [a for a in task["agents"] if a in SHIPPED]
    packets, rows = task["unit"] == "episode", []
    for name, shift in task["shifts"].items():
        floor, entries = shift["ends"][shift["floor"]], [shift["agents"][a] for a in trained]
        gap = shift["ends"][shift["yardstick"]]["reward"]["mean"] - floor["reward"]["mean"]
        scores = [Metric("", "z.2f").full(Estimate(**entry["score"])) for entry in entries]
        lost = [figure(entry["missed_urllc"], ".3g") for entry in (entries[-1], floor) if packets]
        rows.append([name, Metric("", "z.2f").mean(Estimate(gap, None, None)), *scores, *lost])
    lost = [f"URLLC lost a TTI by `{trained[-1]}`", "by the floor"] * packets
    header = [f"shift, {shift['units']} {task['unit']}s each", "the gap"]
    return "\n".join(markdown([*header, *(f"`{a}`" for a in trained), *lost], rows)) + "\n"


def page_of(scores: dict[str, Any]) -> str:
    parts = [INTRODUCTION.format(version=scores["nomagym"], suite=scores["suite"])]
    for name, task in scores["tasks"].items():
        about = (
            ABOUT
            | NAMESAKES.get(name, {})
            | {label: e["about"] for label, e in task["agents"].items() if "about" in e}
        )
        rows = (
            [f"`{a}`{role}", score, *over_shifts(task, a), *figures, *about[a].split("; ")]
            for a, role, score, *figures in ranking(task)
        )
        cells = f"{task['units']} {task['unit']}s of `{task['scenario']}`"
        parts.append(f"## `{name}`\n\n{cells}, with fingerprint `{task['fingerprint']}`.\n")
        header = [*HEADER[:2], "shifts' mean", "worst", *HEADER[2:], "sees", "learned from"]
        parts += ["\n".join(markdown(header, rows)) + "\n", by_shift(task)]
    return "\n".join(parts)


def page() -> None:
    PAGE.write_text(page_of(stored()))


if __name__ == "__main__":
    steps = {"yardsticks": record, "entries": entries, "page": page}
    for step in sys.argv[1:] or steps:
        name, *tasks = step.split(":")
        steps[name](*tasks)
