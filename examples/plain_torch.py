"""REINFORCE in plain PyTorch."""

import gymnasium
import torch

from nomagym_agents import ClusterNetwork, from_policy
from nomagym_evaluate import evaluate

CELLS, TWINS = 32, 4  # twins play the same cell, and are one another's baseline

torch.manual_seed(0)
torch.set_num_threads(1)
envs = gymnasium.make_vec("nomagym:NomaUplink-v0", CELLS * TWINS, scenario="paper-12", ttis=1)
network = ClusterNetwork(envs.single_observation_space, envs.single_action_space)
optimizer = torch.optim.Adam(network.parameters(), 5e-3)

for update in range(200):
    observations, _ = envs.reset(seed=[update * CELLS + i // TWINS for i in range(envs.num_envs)])
    log_probability, total = torch.zeros(envs.num_envs), torch.zeros(envs.num_envs)
    for _ in range(envs.unwrapped.scenario.tones):
        choice = torch.distributions.Categorical(logits=network(observations))
        actions = choice.sample()
        observations, rewards, *_ = envs.step(actions.numpy())
        log_probability += choice.log_prob(actions)
        total += torch.from_numpy(rewards)
    advantage = total - total.view(CELLS, TWINS).mean(1).repeat_interleave(TWINS)
    optimizer.zero_grad()
    (-advantage * log_probability).mean().backward()
    optimizer.step()


def policy(observations, masks):
    with torch.no_grad():
        return network(observations).argmax(-1).numpy()


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
