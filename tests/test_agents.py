import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from nomagym import Cell, Episode, InputError, load_scenario, score
from nomagym_agents import load, upper_bound
from nomagym_agents.bound import pricing
from nomagym_agents.bound.capacity import capacity_bound
from oracle import brute_force, cells, sample

OTHERS = ("greedy", "myopic", "round-robin", "random", "anneal[proposals=2000]", "myopic+search")


def reward(name, cell):
    return score(cell, load(name).assign(cell)).reward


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


@pytest.mark.parametrize("preset", ["paper-12", "urban-12"])
@pytest.mark.parametrize("nodes", [0, 20])
def test_the_bound_holds_where_its_search_is_cut_short(preset, nodes, monkeypatch):
    monkeypatch.setattr(pricing, "_NODES", nodes)  # large cells rest on these relaxations
    for seed, devices in itertools.product(range(10), (4, 8, 24)):
        cell = sample(preset, seed, devices=devices, tone_hz=3750)
        assert pricing.priced_bound(cell) >= reward("exact", cell) - 1e-9


def test_the_capacity_bound_is_tight_for_one_device():
    cell = Cell([[1, 0.5, 0.1]], [1e6], [True], 1000.0)  # the water level is 2, on the first tone
    assert capacity_bound(cell) == pytest.approx(math.log2(2) / 3 - 2, abs=1e-3)


def test_the_bound_covers_full_size_cells_and_is_close():
    chosen = [sample(seed=seed) for seed in range(6)]
    gaps = [upper_bound(cell) - reward("anneal", cell) for cell in chosen]
    assert min(gaps) >= 0 and np.mean(gaps) < 1


@pytest.mark.parametrize("size", [{"devices": 10_000}, {"tones": 4096}], ids=str)
def test_the_bound_takes_the_largest_cells(size):
    cell = sample(**size)
    assert reward("myopic", cell) <= upper_bound(cell) < math.inf


def test_exact_and_the_bound_stay_correct_with_queues():
    episode = Episode(load_scenario("traffic", tones=4, devices=20, urllc_packets_per_s=200), 0)
    episode.play([0] * 4)
    for _ in range(8):
        cell = episode.cell
        assert reward("exact", cell) == pytest.approx(brute_force(cell))
        assert reward("exact", cell) <= upper_bound(cell)
        episode.play([0] * 4)


def test_anneal_is_within_a_hundredth_of_exact_on_twelve_tones():
    chosen = [sample("paper-12", seed) for seed in range(20)]
    assert np.mean([reward("exact", cell) - reward("anneal", cell) for cell in chosen]) < 0.01


def test_exact_and_the_bound_refuse_what_they_cannot_know():
    with pytest.raises(InputError, match=r"at most 16 tones.*use anneal"):
        load("exact").assign(sample())
    estimated = sample("paper-12", estimate_error=0.1)
    for function in (load("exact").assign, upper_bound):
        with pytest.raises(InputError, match="only an estimate"):
            function(estimated)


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
    ("name", "message"),
    [
        ("gready", "Did you mean 'greedy'"),
        ("anneal[proposal=5]", "Did you mean 'proposals'"),
        ("anneal[proposals=-5]", "proposals = -5"),
        ("greedy[seed=1]", "has no settings"),
        ("runs/nothing", "no run folder"),
        ("math:pi", "neither a function"),
    ],
)
def test_a_bad_name_is_refused_with_its_cause(name, message):
    with pytest.raises(InputError, match=message):
        load(name)
