"""Grant-free access: the links, the receiver, the game and its agents."""

import copy
import functools
import itertools
import json
import math
import pickle
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.error import ResetNeeded
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import nomagym
from nomagym import Episode, InputError, InputWarning, load_scenario
from nomagym.grant_free import block_error, decode, parallel_env, vector_env
from nomagym.model.links import Thresholds, binary_input_z
from nomagym_agents import export_onnx, from_policy, load
from nomagym_agents.grant_free.what_if import gains_over_silence
from nomagym_agents.policies.weights import read_tensors
from nomagym_evaluate import evaluate
from nomagym_train import load_recipe, train

SMALL = load_scenario("grant-free", devices=10, tones=3, ttis=12)


def db_where(error_at, wanted):
    return brentq(lambda db: error_at(10 ** (db / 10)) - wanted, -12, 15)


@pytest.mark.parametrize(("error", "db"), [(0.1, 0.551852), (1e-3, 1.135634), (1e-5, 1.497935)])
def test_the_binary_input_formula_gives_the_published_powers(error, db):
    found = db_where(lambda p: norm.sf(binary_input_z(np.array([p]), 1000, 500)[0]), error)
    assert found == pytest.approx(db, abs=1e-4)


def test_npusch_is_within_half_a_db_of_the_link_simulations():
    simulated = {10: -4.4, 8: -3.4, 6: -1.6, 5: -1.4, 4: -0.3, 3: 1.4, 2: 4.5}
    for units, db in simulated.items():
        error_at = functools.partial(
            block_error, "npusch", bits=256, tone_hz=15e3, tti_s=0.008 * units
        )
        assert db_where(error_at, 0.1) == pytest.approx(db, abs=0.5)


def test_a_packet_goes_in_the_smallest_block_that_holds_it():
    errors = block_error("npusch", 0.8, [209, 256, 257], 15e3, 0.032)
    assert errors[0] == errors[1] < errors[2]
    assert block_error("npusch", 0.8, 256, 3750, 0.128) == errors[1]


def test_the_other_links_match_their_formulas():
    assert block_error("short-packet", 1, 121.813, 4500, 0.032) == pytest.approx(0.1, abs=1e-4)
    assert block_error("shannon", [0, 2.99, 3.01], 200, 1000, 0.1).tolist() == [1, 1, 0]
    assert [block_error(link, 0, 160, 15e3, 0.032) for link in ("npusch", "short-packet")] == [1, 1]


@pytest.mark.parametrize("link", ["npusch", "short-packet"])
def test_a_threshold_is_the_sinr_at_which_the_error_equals_the_draw(link):
    bits, z = np.meshgrid([8, 160, 333, 680], np.linspace(-3.3, 4.1, 9))
    thresholds = Thresholds(link, bits, 15e3, 0.032)(z)
    assert block_error(link, thresholds, bits, 15e3, 0.032) == pytest.approx(norm.sf(z), rel=2e-3)


def by_any_order(snr, threshold, residual):
    best = set()
    for order in itertools.permutations(range(len(snr))):
        done = set()
        for i in order:
            rest = sum(s * (residual if j in done else 1) for j, s in enumerate(snr) if j != i)
            if snr[i] / (1 + rest) >= threshold[i]:
                done.add(i)
        best = max(best, done, key=len)
    return best


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([0, 0.05, 1]))
def test_the_receiver_equals_a_search_over_all_decoding_orders(seed, most, residual):
    rng = np.random.default_rng(seed)
    tone = rng.integers(-1, 4, 14)
    snr, threshold = 10 ** rng.uniform(-1, 3, 14), 10 ** rng.uniform(-1, 0.7, 14)
    expected = np.zeros(14, bool)
    for senders in (np.flatnonzero(tone == t) for t in range(4)):
        if len(senders) <= most:
            expected[senders[[*by_any_order(snr[senders], threshold[senders], residual)]]] = True
    assert decode(tone, snr, threshold, most, residual).tolist() == expected.tolist()


@pytest.mark.parametrize(("most", "residual"), [(1, 0), (3, 0), (4, 0.05), (8, 1)])
def test_the_games_compiled_receiver_equals_the_plain_one(most, residual):
    game = nomagym.grant_free.vector_env(8, tones=5, max_cluster_size=most, sic_residual=residual)
    game.reset(seed=0)
    for actions in np.random.default_rng(0).integers(-40, 21, (30, 8, 48)).clip(0):
        thresholds = game.threshold
        game.step(actions)
        for *heard, decoded in zip(game.tone, game.received, thresholds, game.decoded, strict=True):
            assert (nomagym.grant_free.decode(*heard, most, residual) == decoded).all()
    assert game.ledger(urllc=False).delivered_packets > 0


def test_the_receiver_takes_plain_lists_and_nobody():
    assert decode([7, 7, -1], [8, 1, 9], [4, 1, 0], 2).tolist() == [True, True, False]
    assert decode([-1], [1], [0], 1).tolist() == [False] and not len(decode([], [], [], 1))


def test_with_one_packet_a_tone_the_throughput_is_slotted_alohas():
    strong = {"reference_loss_db": 0, "max_cluster_size": 1, "devices": 20, "tones": 6}
    busy = {"urllc_packets_per_s": 300, "mmtc_packets_per_s": 300}
    game, agent = vector_env(60, **strong, **busy), load("aloha", urllc=0.4, mmtc=0.4)
    (observations, _), delivered = game.reset(seed=0), 0
    for _ in range(50):
        observations, *_, info = game.step(agent.act(game, observations))
        delivered += info["delivered"].sum() / 3000
    assert delivered == pytest.approx(20 * 0.4 * (1 - 0.4 / 6) ** 19, rel=0.03)


def test_a_lone_packet_fails_as_often_as_the_link_says():
    alone = {"devices": 1, "urllc_fraction": 0, "mmtc_packets_per_s": 300, "entry_loss_db": 32}
    game, failures, expected = vector_env(200, **alone), 0, 0
    game.reset(seed=0)
    for _ in range(50):
        bits = game.backlog.buffers["packet_bits"]
        expected += block_error("npusch", game.snr[..., 2] * 10**-0.6, bits, 15e3, 0.032).sum()
        failures += 200 - game.step(np.full((200, 1), 1 + 2 * 4 + 1))[4]["delivered"].sum()
    assert 2000 < expected < 9000 and failures == pytest.approx(expected, abs=60)


def random_actions(game, seed):
    shape = game.num_envs, game.scenario.devices
    return np.random.default_rng(seed).integers(game.single_action_space.n, size=shape)


def test_every_packet_is_delivered_lost_or_queued_and_the_rewards_pay_for_them():
    game = vector_env(3, SMALL, energy_price=0.5, mmtc_packets_per_s=30)
    game.reset(seed=0)
    paid, watts = np.zeros(3), np.zeros(3)
    for tti in range(12):
        held, actions = game.packets > 0, random_actions(game, tti)
        _, rewards, terminated, truncated, _ = game.step(actions)
        power_dbm = np.where(game.urllc, 23, 20) - 6 * ((actions - 1) % 4)
        watts += (held * (actions > 0) * 10 ** (power_dbm / 10)).sum(axis=1) / 1000
        paid += rewards.sum(axis=1)
        assert not terminated.any() and truncated.all() == (tti == 11)
    for row in range(3):
        expected = -0.5 * watts[row]
        for urllc, penalty in ((True, 2), (False, 1)):
            one = game.ledger(row, urllc=urllc)
            gone = one.delivered_bits + one.expired_bits + one.dropped_bits
            assert one.arrived_bits == gone + one.queued_bits and one.delivered_packets
            after_the_end = game.dropped[row, game.urllc == urllc].sum()
            lost = one.expired_packets + one.dropped_packets - after_the_end
            expected += one.delivered_bits / (3 * 15e3 * 0.032) - penalty * lost
        assert paid[row] == pytest.approx(expected)


def test_the_channels_and_arrivals_are_those_of_the_scheduled_episode():
    cell = Episode(SMALL.replace(access="scheduled", link="shannon"), 5).cell
    game = vector_env(1, SMALL)
    game.reset(seed=5)
    assert np.flatnonzero(game.packets[0]).tolist() == list(map(int, cell.names))
    assert game.snr[0, game.packets[0] > 0] == pytest.approx(cell.snr)


def test_all_agents_meet_the_same_luck():
    first, second = vector_env(2, SMALL), vector_env(2, SMALL)
    first.reset(seed=1), second.reset(seed=1)
    for tti in range(5):
        first.step(random_actions(first, tti)), second.step(np.zeros((2, 10), int))
        assert (first.threshold == second.threshold).all() and (first.snr == second.snr).all()


def test_a_device_sees_its_own_channel_queue_and_last_result():
    def arrivals(rng, urllc, duration_s):
        return [0.0, 0.0, 0.04, 0.0], [1, 1, 1, 4]

    quiet = load_scenario(SMALL.as_dict() | {"traffic": arrivals, "urllc_packet_bytes": 30})
    game = vector_env(1, quiet.replace(entry_loss_db=90))
    game.reset(seed=0)
    observations, *_ = game.step(np.array([[5, 5, 0, 0, 0, 0, 0, 0, 0, 0]]))
    assert 50 * observations[0, 1, :3] == pytest.approx(10 * np.log10(game.snr[0, 1]), abs=1e-3)
    expected = [1, math.log(1.5) / 2, 0.1, 1 / 3, 3 / 4, 1 / 2, -1]
    assert observations[0, 1, 3:] == pytest.approx(expected)
    assert not observations[0, 0, -3:].any()  # it had nothing to send
    assert game.action_masks()[0].sum(axis=1).tolist() == [1, 13, 1, 1, 13, 1, 1, 1, 1, 1]
    assert game.state()[0, 1, -4:] == pytest.approx([1 / 2, 1 / 2, 1 / 3, 0])
    blind = vector_env(1, SMALL, device_sees="mean")
    seen = 50 * blind.reset(seed=0)[0][0, :, :3]
    assert seen - 10 * np.log10(blind.snr[0].mean(axis=1))[:, None] == pytest.approx(0, abs=1e-3)


def test_pettingzoos_tests_pass_without_a_warning():
    with warnings.catch_warnings(action="ignore"):  # of its own example environments
        from pettingzoo.test import parallel_api_test, parallel_seed_test, state_test
        from pettingzoo.utils import parallel_to_aec

    with warnings.catch_warnings(action="error"):
        parallel_api_test(nomagym.grant_free.parallel_env(), num_cycles=120)
        parallel_seed_test(lambda: parallel_env(SMALL))
        state_test(parallel_to_aec(parallel_env(SMALL)), parallel_env(SMALL))


@pytest.mark.parametrize("shared", [False, True])
def test_the_batched_form_plays_the_episodes_of_the_parallel_one(shared):
    game, env = vector_env(4, SMALL), parallel_env(SMALL, shared_reward=shared)
    for seeds in ((7, 9), (None, None)):
        rows, (seen, infos) = game.reset(seed=seeds[0])[0], env.reset(seed=seeds[1])
        assert {info["delivered"] for info in infos.values()} == {0}
        for tti in range(12):
            assert all(seen[agent] in env.observation_space(agent) for agent in env.agents)
            assert (rows[2] == [one["observation"] for one in seen.values()]).all()
            actions = random_actions(game, tti)
            rows, rewards, _, _, info = game.step(actions)
            seen, paid, _, _, infos = env.step(dict(zip(env.agents, actions[2], strict=True)))
            expected = [rewards[2].sum()] * 10 if shared else rewards[2]
            assert list(paid.values()) == pytest.approx(expected)
            assert [one["delivered"] for one in infos.values()] == info["delivered"][2].tolist()
            env = pickle.loads(pickle.dumps(env))
        assert env.agents == []
    with pytest.raises(ResetNeeded):
        env.step({})


def test_rendering_shows_each_tones_packets():
    text, pixels = (parallel_env(SMALL, render_mode=mode) for mode in ("ansi", "rgb_array"))
    seen, _ = text.reset(seed=0)
    pixels.reset(seed=0)
    before, senders = pixels.render(), [a for a in seen if seen[a]["action_mask"][1]]
    for env in (text, pixels):
        env.step(dict.fromkeys(env.agents, 5))
    lines = text.render().splitlines()
    assert lines[1] == "tone 0: -" and lines[2].count("device_") == len(senders) > 0
    assert (pixels.render() != before).any()


@pytest.mark.parametrize(
    "rules", [{}, {"max_cluster_size": 1}, {"sic_residual": 0.1, "energy_price": 3}]
)
def test_the_gain_of_each_action_is_what_playing_it_would_change(rules):
    game = vector_env(2, SMALL, mmtc_packets_per_s=30, **rules)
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


def test_the_simple_rules_match_a_separate_implementation():
    agents = [f"{name}[urllc=1,mmtc=0.7]" for name in ("aloha", "home-tone", "best-tone")]
    results = evaluate(agents, "grant-free", seed=1, references=False)
    expected = [(-2.23, 0.20, 0.11), (-1.28, 0.13, 0.09), (-0.67, 0.11, 0.03)]
    for metrics, (reward, *lost) in zip(results.agents.values(), expected, strict=True):
        assert metrics["reward"].mean == pytest.approx(reward, abs=0.2)
        found = [metrics[f"{kind}_miss_rate"].mean for kind in ("urllc", "mmtc")]
        assert found == pytest.approx(lost, abs=0.02)


def test_the_shipped_policy_stands_between_the_rules_and_the_genie():
    agents = "best-tone,noma-aloha,ppo-grant-free,genie"
    *rules, ours, genie = evaluate(agents, "grant-free", ttis=2000, seed=1).agents.values()
    for rule in rules:
        assert ours["reward"].mean > rule["reward"].mean + 0.3
        assert ours["urllc_miss_rate"].mean < rule["urllc_miss_rate"].mean
    assert genie["urllc_miss_rate"].mean < 0.02 and 0.2 < ours["gap_closed"].mean < 1


def test_a_devices_action_depends_on_its_own_observation_alone(tmp_path):
    scenario = load_scenario("grant-free", devices=7, tones=5, mmtc_packets_per_s=20)
    assert export_onnx("ppo-grant-free", tmp_path / "a.onnx", scenario) == "grant-free"
    session, game = onnxruntime.InferenceSession(tmp_path / "a.onnx"), vector_env(3, scenario)
    observations, _ = game.reset(seed=0)
    alone = [
        session.run(None, {"observation": row[None]})[0][0] for row in observations.reshape(21, -1)
    ]
    assert load("ppo-grant-free").act(game, observations).ravel().tolist() == alone
    assert 0 in alone and len(set(alone)) > 3


def strongest(observations, masks):
    return masks[:, 1] * (1 + 4 * observations[:, :-7].argmax(axis=1))


def test_a_users_policy_is_evaluated_like_the_rules(cli):
    agents = {"a": strongest, "b": from_policy(strongest, env_id="grant-free")}
    results = evaluate(agents, SMALL, ttis=48, baseline="best-tone[mmtc=1]", references=False)
    assert [metrics["tie_rate"].mean for metrics in results.agents.values()] == [1, 1]
    files = ["--json", "a.json", "--html", "a.html", "--csv", "a.csv", "--workers", 1]
    command = ["evaluate", "--scenario", "grant-free", "--ttis", 100, *files]
    status, printed = cli(*command, "--agents", "test_grant_free:strongest")
    assert status == 0 and "baseline best-tone" in printed and "URLLC missed" in printed
    assert "(genie" in Path("a.html").read_text()
    assert json.loads(Path("a.json").read_text())["units"] == 2


def test_training_learns_and_resumes_exactly(tmp_path):
    def crash(steps, history):
        if len(history) == 4:
            raise KeyboardInterrupt

    small = {"hidden": 16, "batch_size": 480, "mix": [{"devices": 6}], "validation_episodes": 40}
    recipe = load_recipe("ppo-grant-free", steps=40_000, **small)
    history = train(tmp_path / "whole", recipe, SMALL)
    assert history[-1]["validation_reward"] > history[0]["validation_reward"] + 0.2
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken", recipe, SMALL, progress=crash)
    train(tmp_path / "broken", recipe, SMALL, resume=True)
    whole, broken = (
        read_tensors(tmp_path / run / "checkpoint.safetensors")[0] for run in ("whole", "broken")
    )
    torch.testing.assert_close(whole, broken, rtol=0, atol=0)


def stepped(actions):
    env = parallel_env(SMALL)
    env.reset(seed=0)
    env.step(actions(dict.fromkeys(env.agents, 0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: parallel_env(tti_s=0.056), "no legal number of resource units.*0.048, 0.064"),
        (lambda: parallel_env(tone_hz=5000), "3750 or 15000"),
        (lambda: parallel_env(mmtc_packet_bytes=200), "holds 85 bytes. Lower"),
        (lambda: parallel_env("paper"), "needs traffic"),
        (lambda: parallel_env(power_levels_db=[3]), "power_levels_db"),
        (lambda: load_scenario("traffic", link="npusch"), "needs access = 'grant-free'"),
        (lambda: gymnasium.make("NomaUplink-v0", scenario=SMALL), "grant_free.parallel_env"),
        (lambda: evaluate("ppo", SMALL), "ppo is a scheduler.*choose among aloha"),
        (lambda: evaluate("aloha", SMALL, baseline="myopic"), "myopic is a scheduler"),
        (lambda: evaluate("aloha", "traffic"), "use the scenario 'grant-free'"),
        (
            lambda: evaluate("ppo-grant-free", SMALL.replace(power_levels_db=0)),
            "trained with power",
        ),
        (lambda: evaluate({"a": lambda o, m: o[:, 0]}, SMALL), "agent 'a': the result of policy"),
        (lambda: train("out", "ppo", SMALL), "recipe 'ppo-grant-free'"),
        (lambda: train("out", "ppo-grant-free"), "scenario 'grant-free'"),
        (lambda: stepped(lambda a: a | {"device_3": 13}), "device_3 has 13; expected 0 for sil"),
        (lambda: stepped(lambda a: a | {"device_3": 0.5}), "device_3's action is 0.5"),
        (lambda: stepped(lambda a: a | {"device_10": 0}), "no agent 'device_10'"),
        (lambda: stepped(lambda a: {}), "none for device_0; give 0"),
        (lambda: load("aloha", mmtc=2), "mmtc = 2"),
    ],
)
def test_bad_input_gets_one_message_that_names_the_cure(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_schedulers_settings_draw_a_warning_here_and_the_reverse():
    with pytest.warns(InputWarning, match="margin_db has no effect with grant-free access"):
        parallel_env(margin_db=2)
    with pytest.warns(InputWarning, match="device_sees has no effect unless access"):
        load_scenario(device_sees="mean")
