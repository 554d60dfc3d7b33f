"""The demo: train briefly, evaluate, and draw what happened."""

import shlex
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

import nomagym_agents
from nomagym import Scenario, load_scenario, score
from nomagym.cli.terminal import progress_bar, show
from nomagym.files.atomic import check_new
from nomagym.rendering import picture
from nomagym.rendering.tables import literal, plain_table
from nomagym_evaluate import Results, evaluate
from nomagym_evaluate.output import tables
from nomagym_evaluate.problems.tones import cells_of
from nomagym_train.learners.base import validation_seeds
from nomagym_train.recipe import load_recipe
from nomagym_train.request import Request
from nomagym_train.run_folder import RunFolder
from nomagym_train.training import History, train_with_bar

_FILES = ("learning_curve.png", "allocation.png", "results.json", "report.html")
_RAW = "ppo-raw"
_RECIPES = {_RAW: 6, "ppo": 1, "dqn": 1}  # each with its multiple of the steps
_VALIDATION_CELLS = 256
_SHOWN = {
    "greedy": "the paper's",
    "myopic": "a simple rule",
    "ppo-raw trained": "sees raw channels",
    "ppo trained": "sees a planner",
    "dqn trained": "sees a planner",
    "anneal": "a slow search",
}
_SEEN = """\
All three learned from the reward alone, just now. ppo-raw has one rate formula
built in, and the planner does most of ppo's and dqn's work."""


def run(out: Path, steps: int, ttis: int, seed: int) -> None:
    """Train each recipe into a folder of its name, and compare them on unseen cells."""
    scenario, validated = load_scenario("paper"), {"validation_episodes": _VALIDATION_CELLS}
    requests = {
        name: Request(load_recipe(name, steps=times * steps, **validated), scenario, seed)
        for name, times in _RECIPES.items()
    }
    curve, allocation, json, report = (out / name for name in _FILES)
    for name in requests:
        RunFolder(out / name).check_unused(advice="choose another --out")
    check_new(curve, allocation, json, report)
    histories = {name: train_with_bar(out / name, request) for name, request in requests.items()}
    agents: dict[str, str | Path] = {
        name: name for name in ("greedy", "round-robin", "myopic", "anneal")
    }
    for name in requests:
        if name != "dqn":  # whose untrained network is ppo's
            agents[f"{name} untrained"] = RunFolder(out / name).untrained
        agents[f"{name} trained"] = out / name
    agents["linear"] = "linear"
    with progress_bar("evaluating") as progress:
        results = evaluate(agents, scenario, ttis=ttis, seed=seed, progress=progress)
    results.write_json(json)
    results.write_html(report)
    picture.save(_learning_curve(histories, scenario, seed), curve)
    cell = cells_of(scenario, seed, range(1))[0]
    picture.save(picture.draw(score(*nomagym_agents.load(out / _RAW).decide(cell))), allocation)
    show(tables.caption(results), "", _summary(results), "", _SEEN)
    show(
        f"The details are in {report}.",
        "",
        f"Next: nomagym bench --agents {shlex.quote(str(out / _RAW))}",
    )


def _summary(results: Results) -> Table:
    headings = "reward", "score"
    table = plain_table("agent", "what it is", *headings, right=headings)
    for label, about in _SHOWN.items():
        values = results.agents[label]
        figures = (tables.COMPARISON[name].full(values[name]) for name in ("reward", "gap_closed"))
        table.add_row(*map(literal, [label.removesuffix(" trained"), about, *figures]))
    return table


def _learning_curve(histories: dict[str, History], scenario: Scenario, seed: int) -> Figure:
    figure = Figure((7.5, 3.6), 110, layout="constrained")
    axes = figure.add_subplot(xlabel="seconds of training", ylabel="mean reward")
    for name, history in histories.items():
        seconds, rewards = ([e[key] for e in history] for key in ("seconds", "validation_reward"))
        seen, width = ("raw channels", 2.5) if name == _RAW else ("look-ahead features", 1)
        axes.plot(seconds, rewards, "o-", markersize=2 * width, lw=width, label=f"{name}, {seen}")
    cells = list(map(scenario.sample, validation_seeds(_VALIDATION_CELLS)))
    for name, text in (("myopic", "myopic"), ("greedy", "greedy, the paper's algorithm")):
        decisions = nomagym_agents.load(name).decide_many(cells)
        reward = float(np.mean([score(*decision).reward for decision in decisions]))
        axes.axhline(reward, color="grey", linestyle="--", linewidth=1)
        axes.text(0.99, reward + 0.25, text, ha="right", transform=axes.get_yaxis_transform())
    measured = f"{_VALIDATION_CELLS} validation cells of paper; one run of each, with seed {seed}"
    axes.set_title(measured, fontsize="medium")
    axes.grid(alpha=0.25)
    axes.legend(loc="center right", frameon=False)
    return figure
