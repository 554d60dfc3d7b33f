"""The demo: train briefly, evaluate, and draw what happened."""

from pathlib import Path

from matplotlib.figure import Figure

import nomagym_agents
from nomagym import load_scenario, score
from nomagym.cli.terminal import progress_bar, show
from nomagym.files.atomic import check_new
from nomagym.rendering import picture
from nomagym_evaluate import evaluate, tables
from nomagym_evaluate.playing import cells_of
from nomagym_train.recipe import load_recipe
from nomagym_train.request import Request
from nomagym_train.run_folder import RunFolder
from nomagym_train.training import History
from nomagym_train.watched import train_with_bar

_FILES = ("learning_curve.png", "allocation.png", "results.json", "report.html")


def run(out: Path, steps: int, ttis: int, seed: int) -> None:
    """Train PPO and DQN into `out/ppo` and `out/dqn`, and compare them on unseen cells."""
    scenario = load_scenario("paper")
    requests = {a: Request(load_recipe(a, steps=steps), scenario, seed) for a in ("ppo", "dqn")}
    curve, allocation, json, report = (out / name for name in _FILES)
    for algo in requests:
        RunFolder(out / algo).check_unused(advice="choose another --out")
    check_new(curve, allocation, json, report)
    histories = {algo: train_with_bar(out / algo, request) for algo, request in requests.items()}
    agents: dict[str, str | Path] = {
        name: name for name in ("greedy", "round-robin", "myopic", "anneal", "linear")
    }
    agents["ppo untrained"] = RunFolder(out / "ppo").untrained
    agents |= {f"{algo} trained": out / algo for algo in requests}
    with progress_bar("evaluating") as progress:
        results = evaluate(agents, scenario, ttis=ttis, seed=seed, progress=progress)
    results.write_json(json)
    results.write_html(report)
    picture.save(_learning_curve(histories), curve)
    cell = cells_of(scenario, seed, range(1))[0]
    picture.save(
        picture.draw(score(cell, nomagym_agents.load(out / "ppo").assign(cell))), allocation
    )
    show(*tables.terminal_output(results))
    show("", f"In {out}: the runs ppo and dqn, {', '.join(_FILES)}")


def _learning_curve(histories: dict[str, History]) -> Figure:
    figure = Figure((7, 4.2), 110, layout="constrained")
    axes = figure.add_subplot(xlabel="environment steps", ylabel="mean reward on validation cells")
    for algo, history in histories.items():
        steps, rewards = (
            [entry[key] for entry in history] for key in ("steps", "validation_reward")
        )
        axes.plot(steps, rewards, "o-", markersize=4, label=algo.upper())
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
