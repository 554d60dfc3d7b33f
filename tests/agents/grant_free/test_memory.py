"""What a grant-free device remembers."""

import numpy as np
import pytest

from common import GAME
from nomagym import load_scenario
from nomagym.grant_free import vector_env
from nomagym_agents import load
from nomagym_agents.grant_free.memory import OF_DEVICE, Memory


def row(result):
    """One device with a full queue, whose two tones are at 15 and 25 dB."""
    return np.array([[[0.3, 0.5, 0, 0, 0, 0, 1, 1, result]]], np.float32)


def test_a_memory_matches_a_hand_calculation():
    memory, only = Memory(row(0), [0, -10]), np.array([0])
    assert not memory.of(only).any()
    for action, result in ((1, -1), (0, 0), (4, -1), (1, 1)):  # each is received at 15 dB
        memory.update(np.array([[action]]), row(result))
    own, by_tone = np.split(memory.of(only)[0], [OF_DEVICE])
    lost, won = np.array([0.6**3 + 0.6, 0.9**3 + 0.9, 2]), 1
    assert own[:3] == pytest.approx(2 * (lost - won) / (lost + won + 1), abs=1e-6)
    assert own[6:9] == pytest.approx(0, abs=1e-6) and own[11] == pytest.approx(-10 / 8 / 4)
    expected = [1, 0, 0.85**3, 0.85, 1, 0]  # each tone's successes, failures and last result
    assert by_tone == pytest.approx(2 * np.tanh(np.array(expected) / 2))


def actions_of(agent, game, changed=None):
    """Return [TTI, episode, device]. The game goes its own way, whatever the agent does."""
    (observations, _), rule, actions = game.reset(seed=0), load("best-tone"), []
    for _ in range(game.scenario.ttis):
        shown = observations.copy()
        if changed is not None:
            shown[:, changed, -1] = -1
        actions.append(agent.act(game, shown))
        observations = game.step(rule.act(game, observations))[0]
    return np.array(actions)


def test_a_device_remembers_only_its_own_results_and_only_for_one_episode():
    agent, game = load("ppo-grant-free"), vector_env(8, GAME, mmtc_packets_per_s=20)
    first, failing, again = (actions_of(agent, game, changed) for changed in (None, -1, None))
    assert np.array_equal(first, again) and np.array_equal(first[..., :-1], failing[..., :-1])
    assert not np.array_equal(first[..., -1], failing[..., -1])


def test_the_shipped_policy_backs_off_in_a_crowd_that_it_is_not_told_of():
    def sending(devices):
        game, agent = (
            vector_env(4, load_scenario("grant-free", devices=devices)),
            load("ppo-grant-free"),
        )
        (observations, _), sent = game.reset(seed=1), []
        for _ in range(40):
            actions = agent.act(game, observations)
            sent.append(actions[(game.packets > 0) & ~game.urllc] > 0)
            observations = game.step(actions)[0]
        return np.concatenate(sent[20:]).mean()

    assert sending(90) < 0.7 * sending(30)
