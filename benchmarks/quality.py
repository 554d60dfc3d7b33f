"""Every figure on how good the agents are, as Markdown tables. Name groups to run only those."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from markdown_tables import table
from tuning import development_cells, rewards

from nomagym import load_scenario, score
from nomagym.cores import usable_cores
from nomagym_agents import load
from nomagym_evaluate import Results, evaluate
from nomagym_evaluate.output.tables import COMPARISON, DETAIL, OF_PROBLEMS, Metric
from nomagym_evaluate.problems.tones import cells_of
from nomagym_evaluate.statistics import estimate
from nomagym_train import train

METRICS = COMPARISON | DETAIL | OF_PROBLEMS
PLAIN = ("win_rate", "sum_rate_bps", "urllc_latency_ms", "energy_uj_per_bit")
POLICIES = ("linear", "ppo")


def run(agents: Any, preset: str = "paper", options: Any = (), **settings: Any) -> Results:
    keywords = {"workers": usable_cores()} | dict(options)
    return evaluate(agents, load_scenario(preset, **settings), **keywords)


def text(results: Results, agent: str, name: str) -> str:
    metric = METRICS[name]
    return (metric.mean if name in PLAIN else metric.full)(results.agents[agent][name])


def by_agent(results: Results, *names: str) -> None:
    rows = ([f"`{agent}`", *(text(results, agent, n) for n in names)] for agent in results.agents)
    table(["agent", *(METRICS[name].heading for name in names)], rows)
    print({role: round(float(rewards.mean()), 3) for role, rewards in results.references.items()})


def label_of(preset: str, settings: dict[str, Any]) -> str:
    named = {key: Path(v).name if key == "survey" else v for key, v in settings.items()}
    return ", ".join([f"`{preset}`", *(f"{key}={value}" for key, value in named.items())])


def gaps_closed(results: Results) -> dict[str, str]:
    """Work them out from the baseline to a listed `anneal`, which spares the time of the bound."""
    leads = {a: c["reward"] - results.references["baseline"] for a, c in results.measured.items()}
    return {a: METRICS["gap_closed"].full(estimate(leads[a], leads["anneal"])) for a in leads}


def paper() -> None:
    agents = "myopic,anneal,linear,ppo,ppo+search"
    by_agent(run(agents), "reward", "gap_to_bound")
    by_agent(run("myopic,anneal,linear,ppo", "paper-12"), "reward", "gap_to_optimum")


def transfer() -> None:
    """Scenarios that are not among the benchmark's shifts."""

    def row(preset: str, **settings: Any) -> list[str]:
        gaps = gaps_closed(run([*POLICIES, "anneal"], preset, {"references": False}, **settings))
        return [label_of(preset, settings), *(gaps[agent] for agent in POLICIES)]

    surveys = sorted(Path(os.environ.get("NOMAGYM_SURVEYS", "surveys")).glob("NB-IoT_*.csv"))
    if not surveys:
        print("No survey rows: NOMAGYM_SURVEYS names no folder with NB-IoT_*.csv files.")
    cases: list[tuple[str, dict[str, Any]]] = [
        ("paper-12", {}),
        ("paper", {"devices": 30, "max_cluster_size": 6}),
        *(("urban", {"survey": path}) for path in surveys),
    ]
    header = ["scenario", *(f"`{agent}`" for agent in POLICIES)]
    table(header, (row(preset, **settings) for preset, settings in cases))


def power() -> None:
    cells = cells_of(load_scenario(), 0, range(200))
    assignments = load("myopic").assign_many(cells)

    def row(rule: str) -> list[str]:
        outcomes = [score(*pair, rule) for pair in zip(cells, assignments, strict=True)]
        rate = np.array([outcome.sum_rate_bps for outcome in outcomes])
        convex = np.array(
            [score(*pair).sum_rate_bps for pair in zip(cells, assignments, strict=True)]
        )
        satisfied = np.mean([outcome.satisfied.sum() for outcome in outcomes])
        return [
            f"`{rule}`",
            Metric("", "+z.1%").full(estimate(rate - convex, convex)),
            f"{satisfied:.1f}",
        ]

    rules = ("convex", "per-tone", "equal", "waterfilling", "p5")
    table(["power rule", "sum rate over `convex`", "satisfied of 48"], map(row, rules))


def learned_power() -> None:
    """Each rule gets the margin that is best for it on development cells. Tones are round-robin."""

    def at_best_margin(name: str, cells: int) -> tuple[str, np.ndarray]:
        def earned(margin_db: float) -> float:
            return rewards(
                load(name), development_cells("imperfect", cells, margin_db=margin_db)
            ).mean()

        best = max(np.arange(0.5, 5.1, 0.5).tolist(), key=earned)
        return f"`{name}`, margin {best:g} dB", measured(name, margin_db=best)

    def measured(agent: Any, **settings: Any) -> np.ndarray:
        options = {"baseline": "equal", "references": False}
        return run({"it": agent}, "imperfect", options, **settings).measured["it"]["reward"]

    folder = Path("runs/figures/ppo-power-imperfect")
    train(folder, "ppo-power", "imperfect", resume=folder.exists())
    found = dict([at_best_margin("convex", 500), at_best_margin("power-search[trials=4096]", 100)])
    convex = next(iter(found.values()))
    found |= {"`equal`": measured("equal"), "`ppo-power`, as shipped": measured("ppo-power")}
    found["`ppo-power`, trained here"] = measured(folder)
    reward, lead = METRICS["reward"], METRICS["reward_difference"]
    rows = (
        [name, reward.full(estimate(r)), lead.full(estimate(r - convex))]
        for name, r in found.items()
    )
    table(["agent", "reward", "over `convex`"], rows)


def margins() -> None:
    options = {"references": False}
    agents = "myopic,anneal,ppo,ppo+search,ppo-joint,anneal-joint"
    both = [run(agents, preset, options) for preset in ("urban", "imperfect")]
    rows = ([f"`{a}`", *(text(r, a, "reward") for r in both)] for a in both[0].agents)
    table(["agent", "`urban`", "`imperfect`"], rows)

    def earned(preset: str, **settings: Any) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # of a margin of 0
            return run("ppo+search", preset, options, **settings).measured["ppo+search"]["reward"]

    def row(preset: str, perfect: str, margin_db: float, **settings: Any) -> list[str]:
        lost = (earned(perfect) - earned(preset, margin_db=m, **settings) for m in (0, margin_db))
        without, with_it = (Metric("", "z.2f").full(estimate(values)) for values in lost)
        return [label_of(preset, settings), without, f"{margin_db:g} dB", with_it]

    cases = [row("paper", "paper", m, estimate_error=e) for e, m in ((1e-4, 0.3), (0.01, 2))]
    table(
        ["scenario", "with no margin", "margin", "with that"],
        [*cases, row("imperfect", "urban", 2.5)],
    )


def short_packets() -> None:
    agents, short = ("myopic", "anneal", "ppo", "ppo+search"), "short-packet"
    links: dict[str, dict[str, Any]] = {"Shannon": {}} | {
        f"URLLC error {error:g}": {"link": short, "urllc_block_error": error}
        for error in (0.1, 1e-5)
    }
    played = {name: run(agents, "paper", {"references": False}, **s) for name, s in links.items()}
    rows = (
        [name, *(METRICS["reward"].mean(results.agents[a]["reward"]) for a in agents)]
        for name, results in played.items()
    )
    table(["link", *(f"`{agent}`" for agent in agents)], rows)


PACKETS = ("urllc_miss_rate", "mmtc_miss_rate", "urllc_latency_ms", "energy_uj_per_bit")


def traffic() -> None:
    by_agent(run("edf,myopic,anneal,ppo-traffic", "traffic"), *PACKETS)


def grant_free() -> None:
    by_agent(run("best-tone,ppo-grant-free,genie", "grant-free", {"references": False}), *PACKETS)


def nb_iot() -> None:
    results = run("fcfs,edf,best-fit,ppo-nb-iot", "nb-iot", {"ttis": 100 * 8000})
    rule = results.measured["best-fit"]["penalties_per_s"]

    def row(agent: str) -> list[str]:
        found, penalties = results.agents[agent], results.measured[agent]["penalties_per_s"]
        lead = Metric("", "+z.3f").full(found["reward_difference"])
        more = Metric("", "+z.0%").full(estimate(penalties - rule, rule))
        names = "loss_rate", "class_2_loss_rate", "latency_ms", "carrier_rate", "control_rate"
        return [f"`{agent}`", lead, more, *(METRICS[n].mean(found[n]) for n in names)]

    header = ["agent", "reward over `best-fit`", "penalties over its", "lost", "in class 2", "ms"]
    table([*header, "carrier", "control"], map(row, results.agents))


if __name__ == "__main__":
    every = (
        paper,
        transfer,
        power,
        learned_power,
        margins,
        short_packets,
        traffic,
        grant_free,
        nb_iot,
    )
    groups = {group.__name__: group for group in every}
    for name in sys.argv[1:] or groups:
        groups[name]()
