"""Margins for an imperfect estimate."""

import math
import warnings

import gymnasium
import numpy as np
import pytest

from nomagym import Cell, InputWarning, load_scenario, score, write_trace
from nomagym.observations.lookahead.features import FEATURES
from nomagym_agents import load
from nomagym_evaluate import evaluate
from oracle import admitted, one_cluster, sample


def test_the_margin_multiplies_what_convex_leaves_for_an_earlier_member():
    # URLLC needs an SINR of 3, or 6 with the margin: 15 / (1 + x) leaves x = 4, or 1.5.
    cell = one_cluster([[15.0], [100.0]], [2000, 0], [True, False])
    assert score(cell, [0]).budget_share[1, 0] == pytest.approx(0.04)
    outcome = score(cell.with_rules(margin_db=10 * math.log10(2)), [0])
    assert outcome.budget_share[1, 0] == pytest.approx(0.015)
    assert outcome.rate_bps == pytest.approx([1000 * math.log2(7), 1000 * math.log2(2.5)])


@pytest.mark.longer
@pytest.mark.parametrize("power", ["convex", "per-tone"])
def test_a_device_that_cleared_the_margin_survives_losing_that_much(power):
    lost = {0: 0, 2: 0}
    for margin_db, seed in np.ndindex(3, 8):
        if margin_db in lost:
            cell = sample("paper-12", seed, tones=24, margin_db=margin_db, power=power)
            assignment = np.arange(24) % 6
            for c, members in enumerate(cell.clusters):
                tones = np.flatnonzero(assignment == c)
                for device in admitted(cell, members, tones, 10 ** (margin_db / 10)):
                    worse = np.where(np.arange(24) == device, 10**-0.2, 1)[:, None]
                    cell.true_snr = cell.snr * worse
                    lost[margin_db] += not score(cell, assignment).satisfied[device]
    assert lost[2] == 0 and lost[0] > 10


@pytest.mark.parametrize("name", ["anneal", "random+search", "anneal-joint"])
def test_agents_count_a_device_as_satisfied_only_with_the_margin(name):
    # Device 0 needs an SNR of 3: tone 0 gives it 4, and tone 1 gives 20. Device 1 prefers tone 1.
    cell = Cell([[4, 20], [20, 400]], [2000, 100], [True, False], 1000.0, 1)
    for margin_db, its_tone in ((0, 0), (3, 1)):
        decided, assignment = load(name).decide(
            cell.with_rules(margin_db=margin_db, urllc_penalty=9)
        )
        assert np.flatnonzero(assignment == decided.seats[0, 0]).tolist() == [its_tone]


def test_the_observations_show_the_margin_and_the_reward_is_the_true_one():
    cell, seen = Cell([[4.0]], [2000], [True], 1000.0, 1), {}
    for margin_db in (0, 3):
        sizes = {"devices": 1, "tones": 1, "max_cluster_size": 1, "margin_db": margin_db}
        env = gymnasium.make("NomaUplink-v0", observation="full", **sizes)
        observation = env.reset(options={"cell": cell})[0]
        seen[margin_db] = observation[FEATURES.index("missed_urllc_after")]
        assert 50 * observation[len(FEATURES)] == pytest.approx(6.0206 - margin_db, abs=1e-3)
        assert env.step(0)[1] == pytest.approx(math.log2(5))
    assert seen == {0: 0, 3: 1}


def test_an_estimate_without_a_margin_draws_a_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        write_trace(tmp_path / "a.npz", [sample("imperfect")])
        load_scenario(estimate_error=0.01, margin_db=0.1)
    late = {"estimate_delay_ttis": 1}
    for settings_ in ({"estimate_error": 1e-4}, late, {"trace": tmp_path / "a.npz"}):
        with pytest.warns(InputWarning, match="margin_db is 0"):
            load_scenario(**settings_)
    with pytest.warns(InputWarning, match="margin_db is 0"):
        load_scenario("imperfect", margin_db=0)


@pytest.mark.longer
def test_a_margin_wins_back_most_of_what_an_estimate_loses():
    def reward(**changes):
        results = evaluate(
            "ppo+search", load_scenario(**changes), ttis=60, seed=1, references=False
        )
        return results.agents["ppo+search"]["reward"].mean

    with pytest.warns(InputWarning):
        perfect, reckless = reward(), reward(estimate_error=1e-4)
    assert reckless < perfect - 8
    assert reward(estimate_error=1e-4, margin_db=0.3) > perfect - 0.8
    assert reward(estimate_error=0.01, margin_db=2) > perfect - 3.5
