"""Utilities, the price of energy, and a user's reward function."""

import math

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings

from common import SIX, UPLINK_IDS, fairness
from nomagym import (
    InputError,
    score,
)
from nomagym_agents import load, upper_bound
from oracle import brute_force, clustered_cells, one_cluster, random_assignment, sample


def test_the_objectives_match_a_hand_calculation():
    cell = one_cluster([[15], [100]], [2000, 1000], [True, False])  # as in test_model
    logs = (math.log(1 + 2) + math.log(1 + math.log2(5))) / 2
    assert score(cell.with_rules(utility="log-rate"), [0]).reward == pytest.approx(logs)
    priced = score(cell.with_rules(energy_price=3), [0]).reward
    assert priced == pytest.approx(math.log2(20) - 3 * 1.04 * 10**2.3 / 1000)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"utility": "log-rate"},
        {"energy_price": 4},
        {"utility": "log-rate", "energy_price": 0.5},
    ],
    ids=str,
)
@settings(max_examples=25)
@given(clustered_cells(most_devices=4, most_tones=3, highest=5))
def test_exact_equals_brute_force_and_the_bound_holds_under_each_objective(rules, cell):
    cell = cell.with_rules(**rules)
    best = brute_force(cell)
    assert score(cell, load("exact").assign(cell)).reward == pytest.approx(best, abs=1e-9)
    assert upper_bound(cell) >= best


@pytest.mark.longer
@pytest.mark.parametrize("rules", [{"utility": "log-rate"}, {"energy_price": 5}], ids=str)
def test_the_search_baselines_optimise_the_objective(rules):
    def earned(name, aware=True):
        cells = [sample("paper-12", seed, **rules) for seed in range(12)]
        seen = cells if aware else [sample("paper-12", seed) for seed in range(12)]
        return np.mean(
            [score(c, a).reward for c, a in zip(cells, load(name).assign_many(seen), strict=True)]
        )

    for name in ("myopic", "anneal", "round-robin+search"):
        assert earned(name) > earned(name, aware=False)
    assert earned("anneal") > earned("exact") - 0.01


@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
def test_a_reward_function_is_paid_once_when_each_tti_ends(preset):
    calls = []

    def counted(outcome):
        calls.append(outcome)
        return fairness(score(outcome.cell, outcome.assignment))

    per_tone, per_tti = (gymnasium.make(i, scenario=preset, reward=counted) for i in UPLINK_IDS)
    per_tone.reset(seed=1), per_tti.reset(seed=1)
    for tti in range(3):
        cell = per_tti.unwrapped.cell.with_rules(reward=None)
        assignment = random_assignment(cell, tti)
        expected = pytest.approx(fairness(score(cell, assignment)))
        assert [per_tone.step(action)[1] for action in assignment] == [*[0] * 11, expected]
        assert per_tti.step(assignment)[1] == expected == per_tti.unwrapped.outcome.reward
    assert len(calls) == 6


@pytest.mark.parametrize("value", [math.nan, math.inf, None, "1", np.ones(2)], ids=str)
def test_a_reward_that_is_not_one_finite_number_is_refused(value):
    with pytest.raises(
        InputError, match=r"reward test_objectives:.*lambda.* expected a finite number"
    ):
        score(SIX.with_rules(reward=lambda outcome: value), [0, 1])
