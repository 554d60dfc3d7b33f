"""`ClusterNetwork` and `ClusterPolicy`."""

import gymnasium
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, PPO

import nomagym_agents
from common import (
    JOINT,
    ONE_TTI,
    TONE,
)
from nomagym import InputError
from nomagym_evaluate import evaluate
from nomagym_train import ClusterPolicy, SB3VecEnv


@pytest.mark.parametrize("scenario", ["paper-12", "traffic"])
def test_the_public_network_is_shared_masked_and_takes_any_batch(scenario):
    envs = gymnasium.make_vec(TONE, 6, scenario=scenario, devices=100, clusters=40)
    seen, masks = envs.reset(seed=0)[0], envs.unwrapped.action_masks()
    spaces, order = (envs.single_observation_space, envs.single_action_space), np.arange(40)[::-1]
    reordered = seen.reshape(6, 40, -1)[:, order].reshape(2, 3, -1)
    for output in ("logits", "q", "value"):
        network = nomagym_agents.ClusterNetwork(*spaces, output).requires_grad_(False)
        found, other = network(seen).numpy(), network(reordered).numpy().reshape(6, -1)
        np.testing.assert_allclose(found, other[:, ::-1], atol=1e-4)
        assert found.shape == (6, 1) if output == "value" else ((found > -1e6) == masks).all()


def test_the_public_network_and_policy_refuse_what_they_cannot_use():
    env, raw = (gymnasium.make(TONE, scenario=ONE_TTI, observation=o) for o in ("features", "raw"))
    with pytest.raises(InputError, match="default observation"):
        PPO(ClusterPolicy, raw)
    assert A2C(ClusterPolicy, env, policy_kwargs={"hidden": 8}).learn(10).num_timesteps == 10
    with pytest.raises(InputError, match="no net_arch"):
        PPO(ClusterPolicy, env, policy_kwargs={"net_arch": [64]})
    with pytest.raises(InputError, match="42 features"):
        nomagym_agents.ClusterNetwork(env.observation_space, env.action_space)(np.zeros((2, 50)))


@pytest.mark.longer
@pytest.mark.parametrize("kind", [PPO, pytest.param(MaskablePPO, marks=pytest.mark.slow)])
def test_the_ready_policy_learns_to_beat_myopic_and_survives_a_save(tmp_path, kind):
    settings = {"scenario": "paper-12", "ttis": 1, "autoreset_mode": "SameStep"}
    options = {"n_steps": 12, "batch_size": 512, "n_epochs": 4, "learning_rate": 8e-3}
    envs = SB3VecEnv(gymnasium.make_vec(TONE, 128, **settings))
    model = kind(ClusterPolicy, envs, gamma=1, ent_coef=0.05, seed=0, **options).learn(30_000)
    model.save(tmp_path / "model.zip")
    agents = {"zip": f"{tmp_path}/model.zip[vecnormalize=none]"}
    agents["live"] = nomagym_agents.from_policy(
        lambda o, _: model.predict(o, deterministic=True)[0]
    )
    results = evaluate(agents, "paper-12", ttis=200, references=False, trust_pickle=True).agents
    assert results["zip"]["reward"] == results["live"]["reward"]
    assert results["live"]["reward_difference"].low > 0.4


@pytest.mark.parametrize("env_id", [TONE, JOINT])
def test_on_compact_rows_the_network_is_shared_and_masked_and_the_policy_saves(tmp_path, env_id):
    options = {"scenario": "traffic", "devices": 40, "observation": "compact", "ttis": 1}
    envs = gymnasium.make_vec(env_id, 6, autoreset_mode="SameStep", **options)
    seen, masks = envs.reset(seed=0)[0], envs.unwrapped.action_masks()
    spaces = envs.single_observation_space, envs.single_action_space
    backwards = seen.reshape(6, 10, -1)[:, ::-1].reshape(6, -1).copy()
    for output in ("logits", "q", "value"):
        network = nomagym_agents.ClusterNetwork(*spaces, output).requires_grad_(False)
        found = network(seen).numpy()
        np.testing.assert_allclose(found, network(backwards).numpy()[:, ::-1], atol=1e-4)
        assert found.shape == (6, 1) if output == "value" else ((found > -1e6) == masks).all()
    model = PPO(ClusterPolicy, SB3VecEnv(envs), n_steps=32, n_epochs=1).learn(1)
    model.save(tmp_path / "a.zip")
    again = PPO.load(tmp_path / "a.zip")
    assert (
        again.predict(seen, deterministic=True)[0] == model.predict(seen, deterministic=True)[0]
    ).all()
