import csv
import html.parser
import json
from pathlib import Path

import numpy as np
import pytest

from nomagym import Episode, InputError, load_scenario, read_trace, score, write_trace
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents import load
from nomagym_evaluate import evaluate, statistics
from nomagym_evaluate.playing import cells_of
from nomagym_evaluate.statistics import estimate
from oracle import sample

TINY = load_scenario("paper-12", devices=8, tones=5)


class Restless:
    """An agent with a memory, which also draws from a global generator."""

    calls = 0

    def assign(self, cell):
        self.calls += 1
        return (np.random.randint(9, size=cell.tones) + self.calls) % cell.cluster_count  # noqa: NPY002


def coverage(draw, truth, trials=400):
    rng = np.random.default_rng(0)
    intervals = [estimate(*draw(rng)) for _ in range(trials)]
    return np.mean([one.low <= truth <= one.high for one in intervals])


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng: [rng.normal(3, 5, 8)], 3),
        (lambda rng: [rng.exponential(2, 150)], 2),
        (lambda rng: [0.8 * (per := rng.gamma(4, size=60)) + rng.normal(size=60), per], 0.8),
        (lambda rng: [rng.normal(size=(3, 1)) + rng.normal(size=60) + rng.normal(size=(3, 60))], 0),
    ],
    ids=["few cells", "skewed", "ratio", "three training seeds"],
)
def test_intervals_cover_a_known_mean_about_95_times_in_100(draw, truth, monkeypatch):
    monkeypatch.setattr(statistics, "RESAMPLES", 500)
    assert 0.92 <= coverage(draw, truth) <= 0.98


def test_what_cannot_be_estimated_is_none():
    assert estimate(np.array([2.0])) == (2, None, None)
    assert estimate(np.ones(5), np.zeros(5)) == (None, None, None)


def test_metrics_equal_a_direct_calculation():
    results = evaluate("greedy,myopic,anneal", TINY, ttis=12, seed=3)
    cells = cells_of(TINY, 3, range(12))
    outcomes = {n: [score(c, load(n).assign(c)) for c in cells] for n in (*results.agents, "exact")}
    greedy, myopic, anneal, exact = (
        np.array([o.reward for o in each]) for each in outcomes.values()
    )
    expected = {
        "reward": greedy.mean(),
        "reward_difference": (greedy - myopic).mean(),
        "win_rate": (greedy > myopic + 1e-9).mean(),
        "gap_closed": (greedy - myopic).mean() / (anneal - myopic).mean(),
        "gap_to_optimum": (exact - greedy).mean(),
        "satisfied_urllc": np.mean([o.satisfied[o.cell.urllc].sum() for o in outcomes["greedy"]]),
        "power_mw": np.mean([o.budget_share.sum() * 10**2.3 for o in outcomes["greedy"]]),
    }
    assert {name: results.agents["greedy"][name].mean for name in expected} == pytest.approx(
        expected
    )
    assert results.agents["anneal"]["gap_closed"] == pytest.approx((1, 1, 1))


def test_results_depend_neither_on_workers_nor_on_the_other_agents():
    mine, options = "test_evaluate:Restless", {"ttis": 130, "references": False}
    alone = evaluate(f"{mine},random", TINY, **options)
    among = evaluate(f"greedy,random,round-robin,{mine}", TINY, workers=2, **options)
    for name in (mine, "random"):
        assert alone.agents[name] | {"decision_ms": 0} == among.agents[name] | {"decision_ms": 0}


def test_training_seeds_are_pooled_and_widen_the_interval():
    results = evaluate(
        "both=greedy,both=round-robin,greedy,round-robin", TINY, ttis=60, references=False
    )
    both, *parts = (metrics["reward"] for metrics in results.agents.values())
    assert both.mean == pytest.approx(np.mean([part.mean for part in parts]))
    assert both.high - both.low > 1.2 * max(part.high - part.low for part in parts)


def test_evaluation_validation_and_training_never_share_a_seed():
    seeds = {
        episode_seed(purpose, s, i) for purpose in Purpose for s in range(5) for i in range(20)
    }
    assert len(seeds) == len(Purpose) * 100 and min(seeds) > 2**64


def test_traffic_is_measured_by_episode():
    scenario = load_scenario("alarm", ttis=25, alarm_period_s=0.1)
    results = evaluate("round-robin", scenario, ttis=50, baseline="round-robin")
    episodes, energy_mj = (
        [Episode(scenario, episode_seed(Purpose.EVALUATION, 0, i)) for i in (0, 1)],
        0,
    )
    for episode in episodes:
        while not episode.done:
            outcome = episode.play(episode.cell and load("round-robin").assign(episode.cell))
            energy_mj += outcome.power_mw.sum() * 0.008 if outcome else 0
    urllc = [episode.ledger(urllc=True) for episode in episodes]
    lost = sum(one.expired_packets + one.dropped_packets for one in urllc)
    bits = sum(e.ledger(urllc=u).delivered_bits for e in episodes for u in (True, False))
    metrics = results.agents["round-robin"]
    assert (results.unit, results.units) == ("episode", 2)
    delivered = sum(one.delivered_packets for one in urllc)
    assert metrics["urllc_miss_rate"].mean == pytest.approx(lost / (lost + delivered)) and lost
    assert metrics["energy_uj_per_bit"].mean == pytest.approx(1e3 * energy_mj / bits)
    assert 8 < metrics["urllc_latency_ms"].mean < 24


def test_a_trace_is_evaluated_once_on_its_test_part(tmp_path):
    write_trace(path := tmp_path / "a.npz", [TINY.sample(seed) for seed in range(12)])
    results = evaluate("greedy", load_scenario(trace=path), ttis=500, references=False)
    expected = [score(cell, load("greedy").assign(cell)).reward for cell in read_trace(path)[9:]]
    assert results.measured["greedy"]["reward"].tolist() == [expected]


def test_an_agents_invalid_answer_names_the_agent():
    with pytest.raises(InputError, match="agent 'mine': assignment names cluster 99"):
        evaluate({"mine": lambda cell: np.full(cell.tones, 99)}, TINY, ttis=2)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("scenario", [["paper-12"], ["traffic", "--set", "ttis=4"]], ids=str)
def test_the_command_writes_json_csv_and_a_page_in_which_text_stays_text(cli, scenario):
    label = "@<script>$\\x$\x1b"
    files = ["--json", "a.json", "--csv", "a.csv", "--html", "a.html"]
    status, printed = cli(
        "evaluate",
        "--agents",
        f"{label}=greedy,random",
        "--ttis",
        8,
        *files,
        "--scenario",
        *scenario,
    )
    assert status == 0 and "\x1b " not in printed and "@<script>" in printed
    document = json.loads(Path("a.json").read_text())
    assert document["format_version"] == 1
    assert all({*value} == {"mean", "low", "high"} for value in document["agents"][label].values())
    with Path("a.csv").open() as file:
        rewards = [
            float(row["reward"]) for row in csv.DictReader(file) if row["agent"] == f"'{label}"
        ]
    assert np.mean(rewards) == pytest.approx(document["agents"][label]["reward"]["mean"])
    page = Page(Path("a.html").read_text())
    assert label in page.text and "script" not in page.tags
    assert page.links and all(link.startswith("data:image/png") for link in page.links)


def test_reproduce_writes_its_figures(cli):
    assert cli("reproduce", "--out", "out", "--devices", 2, "--ttis", 2, "--workers", 1)[0] == 0
    assert len(list(Path("out").glob("*.png"))) == 4
    with Path("out/sum_rate.csv").open() as file:
        rows = {(r["reading"], r["method"], r["scheme"]): r for r in csv.DictReader(file)}
    cells = cells_of(load_scenario(devices=2, max_cluster_size=2, power="equal"), 0, range(2))
    expected = np.mean([score(cell, [0] * 48).sum_rate_bps for cell in cells])
    assert float(rows["paper", "greedy, equal", "NOMA, K = 2"]["sum_rate_bps"]) == pytest.approx(
        expected
    )
    assert len(rows) == 2 * 7 * 4
    with Path("out/clustering.csv").open() as file:
        rows = {(r["case"], r["rule"], r["metric"]): float(r["mean"]) for r in csv.DictReader(file)}
    expected = evaluate("near-far+anneal", "urban", ttis=2, references=False).agents
    assert rows["urban", "near-far", "reward"] == expected["near-far+anneal"]["reward"].mean
    first = [rows["paper", rule, "strongest_mmtc_is_first"] for rule in ("urllc-first", "one swap")]
    assert first == [0, 1]


def test_schedule_reports_each_device(cli):
    Path("cell.csv").write_text(
        "device,type,target_bps,snr_db_0\n[b]x,mMTC,1000,20\n=y,URLLC,2000,11.7609\n"
    )
    files = ["--json", "a.json", "--csv", "a.csv", "--picture", "a.png"]
    status, printed = cli(
        "schedule", "cell.csv", "--agent", "myopic", "--set", "tone_hz=1000", *files
    )
    assert status == 0 and "[b]x" in printed and Path("a.png").stat().st_size > 10_000
    first, second = json.loads(Path("a.json").read_text())["cells"][0]["devices"]
    assert (first["device"], first["rank"], first["tones"], second["rank"]) == ("=y", 1, [0], 2)
    assert (first["rate_bps"], second["power_mw"]) == pytest.approx(
        (2000, 0.04 * 10**2.3), rel=1e-4
    )
    assert "\n0,'=y,URLLC,0,1,0," in Path("a.csv").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate --agents gready", "Did you mean 'greedy'"),
        ("evaluate --agents exact", "use anneal"),
        ("evaluate --agents greedy,greedy", "listed twice"),
        ("evaluate --agents a=runs/x*", "nothing matches"),
        ("evaluate --scenario papr", "Did you mean 'paper'"),
        ("evaluate --set device=3", "Did you mean 'devices'"),
        ("evaluate --set devices", "expected key=value"),
        ("evaluate --ttis 0", "ttis = 0"),
        ("evaluate --seed -1", "seed = -1"),
        ("evaluate --json kept.csv", "already exists"),
        ("evaluate --json kept.csv/a.json", "not a writable folder"),
        ("evaluate --set trace=kept.csv", "too few cells"),
        ("schedule missing.csv", "cannot read missing.csv"),
        ("schedule kept.csv --csv kept.csv --overwrite", "is the input"),
        ("schedule kept.csv --tti 1", "cells 0 to 0"),
        ("schedule kept.csv --picture a.bmp", "a picture's name"),
        ("export cells.xlsx", "a trace's name"),
        ("reproduce --devices few", "expected whole numbers"),
        ("scenarios missing.toml", "cannot read"),
        ("train --out a --algo pop", "Did you mean"),
        ("train --out a --set learning_rat=1", "Did you mean 'learning_rate'"),
        ("train --out a --algo dqn --set env=tti", "DQN needs a Discrete"),
        ("train --out a --steps 0", "steps = 0"),
        ("train --out a --resume", "holds no run"),
        ("train --out kept.csv", "not a writable folder"),
        ("sweep --out a --vary hiden=1,2", "Did you mean 'hidden'"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(cli, command, message):
    write_trace("kept.csv", [sample("paper-12")])
    before = Path("kept.csv").read_bytes()
    status, printed = cli(*command.split())
    assert status == 2 and message in printed and len(printed.splitlines()) == 1
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
