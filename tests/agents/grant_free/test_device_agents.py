"""Agents for grant-free access."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest

from common import (
    GAME,
    random_actions,
)
from nomagym.grant_free import vector_env
from nomagym_agents import from_policy, load
from nomagym_agents.grant_free.what_if import gains_over_silence
from nomagym_evaluate import evaluate


def strongest(observations, masks):
    return masks[:, 1] * (1 + 4 * observations[:, :-7].argmax(axis=1))


@pytest.mark.parametrize(
    "rules", [{}, {"max_cluster_size": 1}, {"sic_residual": 0.1, "energy_price": 3}]
)
def test_the_gain_of_each_action_is_what_playing_it_would_change(rules):
    game = vector_env(2, GAME, mmtc_packets_per_s=30, **rules)
    game.reset(seed=0)
    actions, worth = random_actions(game, 0), np.random.default_rng(1).random((2, 10))
    asked = np.flatnonzero(game.packets)

    def team(device, action):
        changed = actions.copy()
        changed.flat[device] = action
        info = copy.deepcopy(game).step(changed)[4]
        return (
            info["delivered"] * worth - game.scenario.energy_price * info["power_mw"] / 1e3
        ).sum()

    values = np.array([[team(device, action) for action in range(13)] for device in asked])
    assert gains_over_silence(game, actions, worth, asked) == pytest.approx(values - values[:, :1])


@pytest.mark.longer
def test_the_simple_rules_match_a_separate_implementation():
    agents = [f"{name}[urllc=1,mmtc=0.7]" for name in ("aloha", "home-tone", "best-tone")]
    results = evaluate(agents, "grant-free", seed=1, references=False)
    expected = [(-2.23, 0.20, 0.11), (-1.28, 0.13, 0.09), (-0.67, 0.11, 0.03)]
    for metrics, (reward, *lost) in zip(results.agents.values(), expected, strict=True):
        assert metrics["reward"].mean == pytest.approx(reward, abs=0.2)
        found = [metrics[f"{kind}_miss_rate"].mean for kind in ("urllc", "mmtc")]
        assert found == pytest.approx(lost, abs=0.02)


@pytest.mark.longer
def test_the_shipped_policy_stands_between_the_rules_and_the_genie():
    agents = "best-tone,noma-aloha,ppo-grant-free,genie"
    *rules, ours, genie = evaluate(agents, "grant-free", ttis=2000, seed=1).agents.values()
    for rule in rules:
        assert ours["reward"].mean > rule["reward"].mean + 0.3
        assert ours["urllc_miss_rate"].mean < rule["urllc_miss_rate"].mean
    assert genie["urllc_miss_rate"].mean < 0.02 and 0.2 < ours["gap_closed"].mean < 1


@pytest.mark.longer
def test_a_users_policy_is_evaluated_like_the_rules(cli):
    agents = {"a": strongest, "b": from_policy(strongest, env_id="grant-free")}
    results = evaluate(agents, GAME, ttis=48, baseline="best-tone[mmtc=1]", references=False)
    assert [metrics["tie_rate"].mean for metrics in results.agents.values()] == [1, 1]
    files = ["--json", "a.json", "--html", "a.html", "--csv", "a.csv", "--workers", 1]
    command = ["evaluate", "--scenario", "grant-free", "--ttis", 100, *files]
    status, printed = cli(*command, "--agents", "test_device_agents:strongest")
    assert status == 0 and "baseline best-tone" in printed and "URLLC missed" in printed
    assert "(genie" in Path("a.html").read_text()
    assert json.loads(Path("a.json").read_text())["units"] == 2


def one_tone_each(devices, tones, **settings):
    """Strong devices that always have a packet, and lose it only by meeting another."""
    sizes = {"devices": devices, "tones": tones, "max_cluster_size": 1, "power_levels_db": 0}
    strong = {"link": "shannon", "fading": "flat", "radius_m": 40.0}
    return vector_env(300, traffic="saturated", **sizes, **strong, **settings)


def sent_and_decoded(agent, game):
    observations, log = game.reset(seed=0)[0], []
    for _ in range(game.scenario.ttis):
        observations, *_ = game.step(agent.act(game, observations))
        log.append((game.tone >= 0, game.decoded))
    return np.swapaxes(log, 0, 1)


def test_backoff_waits_within_a_window_that_doubles_up_to_its_limit():
    game = one_tone_each(1, 1, mmtc_budget_dbm=-60, entry_loss_db=100, ttis=30)  # it always fails
    sent, _ = sent_and_decoded(load("backoff", window=2, doublings=2), game)
    waits = np.array([np.diff(np.flatnonzero(row))[:4] - 1 for row in sent[..., 0].T])
    assert waits.min(axis=0).tolist() == [0] * 4 and waits.max(axis=0).tolist() == [1, 3, 7, 7]
    assert sent_and_decoded(load("backoff", window=9), one_tone_each(1, 1))[1].all()


def test_q_learning_finds_each_device_a_tone_of_its_own():
    _, decoded = sent_and_decoded(
        load("q-learning", urllc=1, mmtc=1, epsilon=0), one_tone_each(4, 4)
    )
    assert decoded[0].mean() == pytest.approx(0.75**3, abs=0.05) and decoded[-1].mean() > 0.99
