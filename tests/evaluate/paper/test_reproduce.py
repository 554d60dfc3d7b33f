"""`nomagym reproduce`."""

import csv
from pathlib import Path

import numpy as np
import pytest

from nomagym import load_scenario, score
from nomagym_evaluate import evaluate
from nomagym_evaluate.paper import capacity
from nomagym_evaluate.problems.tones import cells_of


@pytest.mark.longer
def test_reproduce_writes_its_figures(cli, brief_annealing):
    options = "--devices", 2, "--ttis", 2, "--workers", 1, "--only", "figures,clustering"
    assert cli("reproduce", "--out", "out", *options)[0] == 0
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


@pytest.mark.longer
def test_at_the_load_that_reproduce_finds_two_percent_are_lost(cli, monkeypatch):
    monkeypatch.setattr(capacity, "VARIED", {"pilots": ("pilots", [None])})
    monkeypatch.setattr(capacity, "SIZES", (1, 2))
    status, printed = cli(
        "reproduce", "--out", "o", "--only", "capacity", "--ttis", 16, "--workers", 1
    )
    assert status == 0 and "on 4 episodes of nb-iot" in printed
    with Path("o/capacity.csv").open() as file:
        one, two = rows = list(csv.DictReader(file))
    loads = [float(row["packets_per_s"]) for row in rows]
    assert float(two["over_orthogonal"]) == pytest.approx(loads[1] / loads[0] - 1)
    rates = dict.fromkeys(["urllc_packets_per_s", "mmtc_packets_per_s"], loads[0] / 240)
    scenario = load_scenario("nb-iot", max_cluster_size=int(one["max_cluster_size"]), **rates)
    lost = evaluate("best-fit", scenario, ttis=4 * 8000).agents["best-fit"]["loss_rate"].mean
    assert lost == pytest.approx(0.02, abs=0.005)
