"""The baselines for the tones."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import nomagym_agents
from common import (
    reward,
    scripted,
    without_margin,
)
from nomagym import (
    Cell,
    Episode,
    InputError,
    load_scenario,
    score,
)
from nomagym_agents import load, upper_bound
from nomagym_agents.problems import PROBLEMS
from oracle import brute_force, cells, sample

OTHERS = ("greedy", "myopic", "round-robin", "random", "anneal[proposals=2000]", "myopic+search")


def test_reference_assignments_and_optima_are_matched(case):
    cell = Cell(**case["cell"])
    assert load("greedy").assign(cell).tolist() == case["greedy"]
    assert load("myopic").assign(cell).tolist() == case["myopic"]
    if "optimal_reward" in case:
        assert reward("exact", cell) == pytest.approx(case["optimal_reward"], abs=1e-9)
        assert upper_bound(cell) >= case["optimal_reward"]


@settings(max_examples=30)
@given(cells(most_devices=4, most_tones=4, highest=6))
def test_exact_equals_brute_force(cell):
    assert reward("exact", cell) == pytest.approx(brute_force(cell), abs=1e-9)


@pytest.mark.longer
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"penalty": "shortfall"},
        {"urllc_penalty": 0.1, "mmtc_penalty": 3},
        {"sic_residual": 0.05, "max_bps_per_hz": 1.45},
        {"power": "waterfilling"},
    ],
    ids=str,
)
@settings(max_examples=40)
@given(cells(highest=5) | cells())
def test_no_agent_exceeds_exact_and_exact_never_exceeds_the_bound(rules, cell):
    cell = cell.with_rules(**rules)
    best = reward("exact", cell)
    assert max(reward(name, cell) for name in OTHERS) <= best + 1e-9
    assert best <= upper_bound(cell)


def test_exact_and_the_bound_stay_correct_with_queues():
    episode = Episode(load_scenario("traffic", tones=4, devices=20, urllc_packets_per_s=200), 0)
    episode.play([0] * 4)
    for _ in range(8):
        cell = episode.cell
        assert reward("exact", cell) == pytest.approx(brute_force(cell))
        assert reward("exact", cell) <= upper_bound(cell)
        episode.play([0] * 4)


@pytest.mark.longer
def test_anneal_is_within_a_hundredth_of_exact_on_twelve_tones():
    chosen = [sample("paper-12", seed) for seed in range(20)]
    assert np.mean([reward("exact", cell) - reward("anneal", cell) for cell in chosen]) < 0.01


@without_margin
def test_exact_and_the_bound_refuse_what_they_cannot_know():
    with pytest.raises(InputError, match=r"at most 16 tones.*use anneal"):
        load("exact").assign(sample())
    estimated = sample("paper-12", estimate_error=0.1)
    for function in (load("exact").assign, upper_bound):
        with pytest.raises(InputError, match="only an estimate"):
            function(estimated)


@without_margin
@pytest.mark.parametrize("name", [*OTHERS, "ppo", "dqn"])
def test_an_agent_goes_by_the_estimate_alone_and_forgets_earlier_cells(name):
    cell, agent = sample(estimate_error=0.5), load(name)
    first = agent.assign(cell)
    agent.assign(sample(seed=1))
    assert (agent.assign(Cell(cell.snr, cell.target_bps, cell.urllc)) == first).all()


def test_search_ends_where_no_move_or_swap_gains():
    cell = sample("paper-12")
    found = load("round-robin+search", sweeps=100).assign(cell)
    neighbours = [np.where(np.arange(12) == t, c, found) for t in range(12) for c in range(6)]
    for a, b in itertools.combinations(range(12), 2):
        neighbours.append(found.copy())
        neighbours[-1][[a, b]] = found[[b, a]]
    assert max(score(cell, one).reward for one in neighbours) <= score(cell, found).reward + 1e-8


@pytest.mark.parametrize(
    "name", [*PROBLEMS["tones"].baselines, *PROBLEMS["tones"].shipped, "greedy+search"]
)
def test_every_agent_decides_alike_wherever_the_empty_clusters_stand(name):
    cell = sample("traffic", tones=6, devices=32, clusters=8, urllc_packets_per_s=300)
    groups = list(filter(None, cell.with_clusters("blocks").clusters))
    agent = load(name, **({"proposals": 2000} if name == "anneal" else {}))
    packed = agent.assign(cell.with_clusters(groups))
    spread = agent.assign(cell.with_clusters([[], groups[0], [], *groups[1:]]))
    assert len(groups) > 1 and spread.tolist() == [[1, 3, 4, 5, 6, 7][c] for c in packed]


def test_edf_serves_the_earliest_deadline_and_proportional_fair_the_neglected():
    episode = Episode(scripted((0, 1), (1, 0), urllc_deadline_ttis=9, mmtc_deadline_ttis=3), 0)
    episode.play([0])  # device 1 has now been served, and is the more urgent
    assert episode.cell.clusters == [[0], [1]]
    assert nomagym_agents.load("edf").assign(episode.cell).tolist() == [1]
    assert nomagym_agents.load("proportional-fair").assign(episode.cell).tolist() == [0]
    with pytest.raises(InputError, match="needs queues"):
        nomagym_agents.load("edf").assign(load_scenario().sample(0))
