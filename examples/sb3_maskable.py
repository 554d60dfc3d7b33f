"""sb3-contrib's MaskablePPO. It trains with two spare clusters, which the masks rule out."""

import gymnasium
import torch
from sb3_contrib import MaskablePPO

from nomagym_agents import from_policy
from nomagym_evaluate import evaluate
from nomagym_train import ClusterPolicy, SB3VecEnv

torch.set_num_threads(1)
settings = {"scenario": "paper-12", "clusters": 8, "ttis": 1, "autoreset_mode": "SameStep"}
envs = SB3VecEnv(gymnasium.make_vec("nomagym:NomaUplink-v0", 128, **settings))
options = {"n_steps": 24, "batch_size": 512, "n_epochs": 4, "learning_rate": 5e-3}
model = MaskablePPO(
    ClusterPolicy, envs, gamma=1.0, gae_lambda=0.95, ent_coef=0.05, seed=0, **options
)
model.learn(200_000)


def policy(observations, masks):
    # predict() ignores masks unless it is given them.
    return model.predict(observations, action_masks=masks, deterministic=True)[0]


agent = from_policy(policy, scenario="paper-12", clusters=8)  # SB3 checks the observation's size
results = evaluate({"trained": agent}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
