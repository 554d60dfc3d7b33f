"""Stable-Baselines3: users' saved models as agents, and the adapter for its algorithms."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import nomagym_agents
from nomagym import InputError, InputWarning, load_scenario, score
from nomagym.wrappers import for_gymnasium, for_tianshou
from nomagym_agents import load
from nomagym_evaluate import evaluate
from nomagym_train import ClusterPolicy, SB3VecEnv
from oracle import sample

TONE, TTI = "NomaUplink-v0", "NomaUplinkTTI-v0"
SMALL = load_scenario("paper-12", devices=12, ttis=1)
CELLS = [SMALL.sample(seed) for seed in range(6)]


def native(count=2, **options):
    return gymnasium.make_vec(TONE, count, autoreset_mode="SameStep", scenario=SMALL, **options)


def its_own_plan(model, env, cell, normalise=lambda observation: observation):
    (observation, _), state, actions, done = env.reset(options={"cell": cell}), None, [], False
    while not done:
        action, state = model.predict(normalise(observation), state, deterministic=True)
        observation, _, done, *_ = env.step(action)
        actions.append(action)
    return np.ravel(actions).tolist()


@pytest.mark.parametrize(
    ("kind", "policy", "env"),
    [
        (DQN, "MlpPolicy", lambda: gymnasium.make(TONE, scenario=SMALL, observation="raw")),
        (QRDQN, "MlpPolicy", lambda: gymnasium.make(TONE, scenario=SMALL)),
        (PPO, "MlpPolicy", lambda: gymnasium.make(TTI, scenario=SMALL)),
        (TRPO, "MlpPolicy", lambda: gymnasium.make(TONE, scenario=SMALL, observation="full")),
        (ARS, "MlpPolicy", lambda: gymnasium.make(TONE, scenario=SMALL)),
        (MaskablePPO, "MlpPolicy", lambda: gymnasium.make(TONE, scenario=SMALL)),
        (RecurrentPPO, "MlpLstmPolicy", lambda: gymnasium.make(TONE, scenario=SMALL)),
        (PPO, "MultiInputPolicy", lambda: for_gymnasium(gymnasium.make(TONE, scenario=SMALL))),
        (PPO, "MultiInputPolicy", lambda: for_tianshou(gymnasium.make(TTI, scenario=SMALL))),
    ],
)
def test_a_zip_plays_as_its_model_does_and_only_when_trusted(tmp_path, kind, policy, env):
    options = {DQN: {"buffer_size": 9}, QRDQN: {"buffer_size": 9}, ARS: {"zero_policy": False}}
    model = kind(policy, env := env(), seed=0, **options.get(kind, {}))
    model.save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match="trust-pickle"):
        load(path)
    generator = torch.get_rng_state()
    with pytest.warns(InputWarning, match="raw observations are assumed"):
        agent = load(path, trust_pickle=True)
    assert (torch.get_rng_state() == generator).all()
    assert np.array(agent.assign_many(CELLS)).tolist() == [
        its_own_plan(model, env, c) for c in CELLS
    ]
    with pytest.raises(InputError, match="another size"):
        agent.assign(sample())


@pytest.mark.parametrize(
    ("model", "statistics"),
    [("a", "vecnormalize"), ("rl_model_64_steps", "rl_model_vecnormalize_64_steps"), ("a", "mine")],
)
def test_vecnormalize_statistics_are_found_or_given(tmp_path, model, statistics):
    envs, env = VecNormalize(SB3VecEnv(native())), gymnasium.make(TONE, scenario=SMALL)
    trained = PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(64)
    trained.save(path := tmp_path / f"{model}.zip")
    envs.save(file := tmp_path / f"{statistics}.pkl")
    if statistics == "mine":
        agent = load(f"{path}[vecnormalize={file}]", trust_pickle=True)
    else:
        with pytest.warns(InputWarning, match=f"statistics in .*{statistics}.pkl"):
            agent = load(path, trust_pickle=True)
    found = np.array(agent.assign_many(CELLS)).tolist()
    assert found == [its_own_plan(trained, env, cell, envs.normalize_obs) for cell in CELLS]
    assert found != [its_own_plan(trained, env, cell) for cell in CELLS]


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: VecFrameStack(SB3VecEnv(native()), 3), "3 stacked frames"),
        (
            lambda: FrameStackObservation(gymnasium.make(TONE, scenario=SMALL), 2),
            "2 stacked frames",
        ),
        (lambda: gymnasium.make(TONE, scenario=SMALL, traffic="poisson"), "trained with traffic"),
    ],
)
def test_a_model_that_cannot_be_played_is_refused_with_the_true_reason(tmp_path, env, message):
    PPO("MlpPolicy", env()).save(path := tmp_path / "model.zip")
    with pytest.raises(InputError, match=message):
        load(path, trust_pickle=True, vecnormalize=None).assign(CELLS[0])


@pytest.mark.parametrize("wrap", [lambda envs: envs, RecordEpisodeStatistics])
def test_the_adapter_takes_options_and_reports_episodes(wrap):
    envs, assignment = SB3VecEnv(wrap(native())), np.arange(12) % 3
    envs.set_options([{"cell": cell} for cell in CELLS[:2]])
    envs.reset()
    infos = [envs.step(np.array([action] * 2))[3] for action in assignment][-1]
    expected = [score(cell, assignment).reward for cell in CELLS[:2]]
    assert [info["episode"]["r"] for info in infos] == pytest.approx(expected)
    assert [info["episode"]["l"] for info in infos] == [12, 12]
    assert PPO("MlpPolicy", envs, n_steps=32, n_epochs=1).learn(64).ep_info_buffer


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
    env, raw = (gymnasium.make(TONE, scenario=SMALL, observation=o) for o in ("features", "raw"))
    with pytest.raises(InputError, match="default observation"):
        PPO(ClusterPolicy, raw)
    assert A2C(ClusterPolicy, env, policy_kwargs={"hidden": 8}).learn(10).num_timesteps == 10
    with pytest.raises(InputError, match="no net_arch"):
        PPO(ClusterPolicy, env, policy_kwargs={"net_arch": [64]})
    with pytest.raises(InputError, match="42 features"):
        nomagym_agents.ClusterNetwork(env.observation_space, env.action_space)(np.zeros((2, 50)))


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


def test_the_adapter_passes_a_new_scenario_on():
    envs = SB3VecEnv(vector := native())
    envs.set_attr("scenario", SMALL.replace(devices=5))
    envs.reset()
    assert vector.cell(1).devices == 5
