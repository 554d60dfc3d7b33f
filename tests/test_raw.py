"""Learning from the raw channels: the observation, the network, its recipes, and ONNX."""

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch

from nomagym import InputError, load_scenario
from nomagym.engine import CellBatch
from nomagym_agents import export_onnx, load
from nomagym_agents.policies.networks import MatrixScores
from nomagym_agents.policies.raw_network import RawScores
from nomagym_agents.policies.weights import read_tensors, save_network
from nomagym_agents.registry import SHIPPED
from nomagym_evaluate import evaluate
from nomagym_train import load_recipe, train
from nomagym_train.raw.dqn import n_step_targets
from nomagym_train.rounds import lambda_sums
from oracle import sample

TONE, TTI = "NomaUplink-v0", "NomaUplinkTTI-v0"
SMALL = load_scenario("paper-12", devices=12, tones=6)


def observed(count=3, **settings):
    return torch.from_numpy(gymnasium.make_vec(TTI, count, **settings).reset(seed=0)[0])


@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
def test_the_raw_observation_is_the_tail_of_the_full_one_and_pays_the_same(preset):
    options = {"scenario": preset, "ttis": 2, "estimate_error": 0.1}
    raw = gymnasium.make_vec(TONE, 33, observation="raw", threads=2, **options)
    full = gymnasium.make_vec(TONE, 33, "sync", observation="full", **options)
    size, rng = raw.single_observation_space.shape[0], np.random.default_rng(0)
    assert size == gymnasium.make(TTI, **options).observation_space.shape[0] + 12
    assert (raw.reset(seed=1)[0] == full.reset(seed=1)[0][:, -size:]).all()
    for _ in range(30):
        actions = rng.integers(6, size=33)
        (seen, *rest, _), (all_seen, *same, _) = raw.step(actions), full.step(actions)
        assert (seen == all_seen[:, -size:]).all()
        np.testing.assert_allclose(rest, same, atol=1e-12)


@pytest.mark.parametrize("name", ["ppo-raw", "imitation-raw"])
def test_a_raw_policy_needs_only_the_per_tti_observation(name, monkeypatch):
    agent, env = load(name), gymnasium.make(TTI, devices=21, tones=17)
    observation, _ = env.reset(seed=4)
    expected = agent.assign(sample(seed=4, devices=21, tones=17))
    monkeypatch.delattr(CellBatch, "run")  # so no power rule can be called
    assert (agent.network.decide(torch.from_numpy(observation[None]), 17).numpy() == expected).all()
    monkeypatch.undo()
    with pytest.raises(InputError, match="max_cluster_size up to 4, not 5"):
        agent.assign(sample(max_cluster_size=5))


def test_scoring_all_tones_at_once_equals_scoring_them_in_turn():
    network = RawScores(4, 3, 16)
    cells = network.encode(observed(devices=10, clusters=4, tones=9), 9)
    plays = network.play(cells, 5, temperature=1.0)
    scores, _ = network.replay(cells, plays.actions)
    torch.testing.assert_close(scores, plays.scores, atol=1e-4, rtol=1e-4)


def test_raw_scores_follow_their_clusters_and_never_choose_an_empty_one():
    network, seats = RawScores(4, 3, 16), observed(scenario=SMALL)[:, :-1].reshape(3, 3, -1)
    moved = torch.cat([torch.zeros_like(seats[:, :1]), seats[:, [2, 0, 1]]], 1)
    first, second = (
        network.decide(torch.cat([one.flatten(1), torch.zeros(3, 1)], 1), 6)
        for one in (seats, moved)
    )
    assert (torch.tensor([2, 3, 1])[first] == second).all()


def test_returns_match_a_hand_calculation():
    rewards, values = torch.tensor([1.0, 2, 4]), torch.tensor([100.0, 10, 1000])
    assert lambda_sums(rewards.view(1, 1, 3, 1), 0.5).flatten().tolist() == [3, 4, 4]
    assert n_step_targets(rewards, values, 2, 0.5).tolist() == [1 + 1 + 250, 2 + 2, 4]


@pytest.mark.parametrize("recipe", ["ppo-raw", "imitation-raw", "dqn-raw", "linear"])
def test_each_recipe_learns_to_beat_round_robin_and_its_start(tmp_path, recipe):
    small = {"envs": 256} if recipe == "linear" else {"envs": 64, "batch_size": 192, "hidden": 24}
    small |= {"gradient_steps": 2} if recipe == "dqn-raw" else {}
    train(tmp_path, load_recipe(recipe, steps=20_000, validation_episodes=64, **small), SMALL)
    for baseline in ("round-robin", str(tmp_path / "untrained.safetensors")):
        results = evaluate([tmp_path], SMALL, ttis=100, baseline=baseline, references=False)
        assert results.agents[str(tmp_path)]["reward_difference"].low > 0


def test_imitation_copies_a_teacher_of_the_users_choice(tmp_path):
    options = {"envs": 32, "batch_size": 192, "hidden": 24, "validation_episodes": 4, "steps": 9000}
    recipe = load_recipe("imitation-raw", teacher="test_raw:last", imitation_share=1, **options)
    train(tmp_path, recipe, SMALL.replace(reward=lambda o: np.mean(o.assignment == last(o.cell))))
    cells = [SMALL.sample(seed) for seed in range(30)]
    assert np.mean(np.equal(load(tmp_path).assign_many(cells), [*map(last, cells)])) > 0.8
    with pytest.raises(InputError, match="teacher 'exact': exact takes at most 16 tones"):
        train(tmp_path / "other", recipe.replace(teacher="exact"))
    assert not (tmp_path / "other").exists()


def last(cell):
    """Give each tone to the cluster whose last-decoded member is strongest on it."""
    return cell.snr[[members[-1] for members in cell.clusters]].argmax(axis=0)


@pytest.mark.parametrize("recipe", ["imitation-raw", "dqn-raw", "linear", "ppo-joint"])
def test_a_resumed_run_ends_exactly_like_an_unbroken_one(tmp_path, recipe):
    def crash(steps, history):
        if len(history) == 4:
            raise KeyboardInterrupt

    small = {"envs": 20, "twins": 5, "mix": [{"devices": 5}], "validation_episodes": 4}
    small |= {
        "imitation-raw": {"hidden": 16, "imitation_share": 0.5},
        "dqn-raw": {"hidden": 16, "gradient_steps": 2},
    }.get(recipe, {})
    chosen = load_recipe(recipe, steps=840, **small)
    train(tmp_path / "whole", chosen, SMALL, 3)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken", chosen, SMALL, 3, progress=crash)
    train(tmp_path / "broken", chosen, SMALL, 3, resume=True)
    whole, broken = (
        read_tensors(tmp_path / run / "checkpoint.safetensors")[0] for run in ("whole", "broken")
    )
    torch.testing.assert_close(whole, broken, rtol=0, atol=0)


def test_raw_recipes_refuse_traffic(tmp_path):
    with pytest.raises(InputError, match="ppo-traffic"):
        train(tmp_path, "ppo-raw", "traffic")


@pytest.mark.parametrize("name", [*(name for name in SHIPPED if name != "ppo-joint"), "ppo-tti"])
def test_onnx_chooses_what_the_agent_does_for_any_batch_and_mask(tmp_path, name):
    if name == "ppo-tti":
        save_network(name := tmp_path / "policy.safetensors", MatrixScores(4, 3, 8))
    scenario = load_scenario("traffic", devices=30, max_cluster_size=3, tones=7, ttis=1)
    scenario = scenario.replace(urllc_packets_per_s=200, mmtc_packets_per_s=50)
    env_id = export_onnx(name, path := tmp_path / "policy.onnx", scenario=scenario)
    session = onnxruntime.InferenceSession(path)
    assert session.get_modelmeta().custom_metadata_map["format_version"] == "1"
    for count in (1, 9):
        envs, actions = gymnasium.make_vec(env_id, count, scenario=scenario), []
        observations, _ = envs.reset(seed=count)
        cells = [envs.cell(i) for i in range(count)]
        assert not envs.action_masks().all()
        for _ in range(1 if env_id == TTI else 7):
            actions += session.run(["action"], {"observation": observations})
            observations, *_ = envs.step(actions[-1])
        assert np.array_equal(np.column_stack(actions), load(name).assign_many(cells))


def test_the_export_command_refuses_what_is_no_network(cli):
    assert cli("export-onnx", "linear", "a.onnx")[0] == 0
    assert "already exists" in cli("export-onnx", "ppo", "a.onnx")[1]
    assert "cannot be exported" in cli("export-onnx", "ppo+search", "b.onnx")[1]
    assert "trained with traffic" in cli("export-onnx", "ppo-traffic", "b.onnx")[1]
