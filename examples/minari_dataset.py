"""Offline RL: record `ppo` as a Minari dataset, and clone its behaviour.

The dataset is stored under MINARI_DATASETS_PATH or ~/.minari.
"""

import minari
import numpy as np
import torch

from nomagym_agents import ClusterNetwork, export_minari, from_policy
from nomagym_evaluate import evaluate

export_minari("ppo", "nomagym/ppo-v0", episodes=50, scenario="paper-12", ttis=20)

dataset = minari.load_dataset("nomagym/ppo-v0")
seen = torch.from_numpy(np.concatenate([episode.observations[:-1] for episode in dataset]))
chosen = torch.from_numpy(np.concatenate([episode.actions for episode in dataset]))

torch.manual_seed(0)
torch.set_num_threads(1)
network = ClusterNetwork(dataset.observation_space, dataset.action_space)
optimizer = torch.optim.Adam(network.parameters(), 3e-3)
for rows in torch.randint(len(chosen), (2000, 256)):
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(network(seen[rows]), chosen[rows]).backward()
    optimizer.step()


def policy(observations, masks):
    with torch.no_grad():
        return network(observations).argmax(-1).numpy()


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
