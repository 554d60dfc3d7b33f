"""The benchmark's stored results. Name steps to run only those, on a quiet machine.

`yardsticks` rewrites the rewards that ship with the package, `entries` scores the built-in agents,
and `page` turns their scores into docs/leaderboard.md.
"""

import json
import sys
from pathlib import Path
from typing import Any

from markdown_tables import markdown

from nomagym_evaluate import bench
from nomagym_evaluate.suite.scores import HEADER, ranking
from nomagym_evaluate.suite.yardsticks import record

SCORES = Path(__file__).with_suffix(".json")
PAGE = Path(__file__).parent.parent / "docs" / "leaderboard.md"
AGENTS = {
    "lookahead": "greedy,linear,dqn,ppo,ppo+search",
    "raw": "random,round-robin,ppo-raw,imitation-raw",
    "joint": "random+anneal,half-urllc+ppo,half-urllc+anneal,ppo-joint,ppo-joint+search",
    "traffic": "proportional-fair,edf,ppo,ppo-traffic",
    "grant-free": "aloha,home-tone,noma-aloha,ppo-grant-free",
}
INTRODUCTION = """\
# Leaderboard

The built-in agents on suite {suite} of [the benchmark](benchmark.md), with 95% intervals.
`python benchmarks/leaderboard.py` measures them and writes this page.

Times are for one core of [the usual machine](results.md). A decision is one cell, or one TTI of all
devices in `grant-free`. Each shipped policy is one training run, so its interval covers the cells
alone. `imitation-raw` and `ppo-joint` [build on `ppo`](../agents/nomagym_agents/shipped/README.md),
whose training time comes on top of theirs.
"""


def entries() -> None:
    documents = [bench(agents, task).as_dict() for task, agents in AGENTS.items()]
    tasks = {name: task for document in documents for name, task in document["tasks"].items()}
    SCORES.write_text(json.dumps(documents[0] | {"tasks": tasks}, indent=1) + "\n")


def page_of(scores: dict[str, Any]) -> str:
    parts = [INTRODUCTION.format(suite=scores["suite"])]
    for name, task in scores["tasks"].items():
        rows = ([f"`{label}`{role}", *figures] for label, role, *figures in ranking(task))
        cells = f"{task['units']} {task['unit']}s of `{task['scenario']}`"
        parts.append(f"## `{name}`\n\n{cells}, with fingerprint `{task['fingerprint']}`.\n")
        parts.append("\n".join(markdown(list(HEADER), rows)) + "\n")
    return "\n".join(parts)


def page() -> None:
    PAGE.write_text(page_of(json.loads(SCORES.read_text())))


if __name__ == "__main__":
    steps = {"yardsticks": record, "entries": entries, "page": page}
    for step in sys.argv[1:] or steps:
        steps[step]()
