"""Stable-Baselines3's PPO, as it comes and then with the cluster-shared network.

Name a scenario to train on another than paper-12.
"""

import sys

import gymnasium
import torch
from stable_baselines3 import PPO

from nomagym_agents import from_policy
from nomagym_evaluate import evaluate
from nomagym_train import ClusterPolicy, SB3VecEnv

SCENARIO = sys.argv[1] if len(sys.argv) > 1 else "paper-12"


def trained(model):
    model.learn(150_000)
    return from_policy(lambda observations, _: model.predict(observations, deterministic=True)[0])


def vector(count, **settings):
    options = {"scenario": SCENARIO, "autoreset_mode": "SameStep", **settings}
    return SB3VecEnv(gymnasium.make_vec("nomagym:NomaUplink-v0", count, **options))


torch.set_num_threads(1)
agents = {"stock MLP": trained(PPO("MlpPolicy", vector(4), seed=0))}
options = {"n_steps": 24, "batch_size": 512, "n_epochs": 4, "learning_rate": 5e-3}
model = PPO(ClusterPolicy, vector(128, ttis=1), gamma=1.0, ent_coef=0.05, seed=0, **options)
agents["ClusterPolicy"] = trained(model)
for name, metrics in evaluate(agents, SCENARIO).agents.items():
    print(f"{name}:", "score {:.2f} [{:.2f}, {:.2f}]".format(*metrics["gap_closed"]))
