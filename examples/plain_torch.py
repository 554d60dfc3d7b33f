"""REINFORCE in plain PyTorch, with one small network shared by all clusters."""

import gymnasium
import torch
from torch import nn

CELLS, TWINS = 16, 4  # twins play the same cell, and are one another's baseline

torch.manual_seed(0)
envs = gymnasium.make_vec("nomagym:NomaUplink-v0", CELLS * TWINS, scenario="paper-12", ttis=1)
clusters = int(envs.single_action_space.n)
width = envs.single_observation_space.shape[0] // clusters
network = nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 1))
optimizer = torch.optim.Adam(network.parameters(), 1e-2)

for update in range(100):
    observations, _ = envs.reset(seed=[update * CELLS + i // TWINS for i in range(envs.num_envs)])
    log_probability, total = torch.zeros(envs.num_envs), torch.zeros(envs.num_envs)
    for _ in range(envs.unwrapped.scenario.tones):
        logits = network(torch.from_numpy(observations).view(-1, clusters, width))[..., 0]
        masks = torch.from_numpy(envs.unwrapped.action_masks())
        choice = torch.distributions.Categorical(logits=logits.masked_fill(~masks, -1e9))
        actions = choice.sample()
        observations, rewards, *_ = envs.step(actions.numpy())
        log_probability += choice.log_prob(actions)
        total += torch.from_numpy(rewards)
    advantage = total - total.view(CELLS, TWINS).mean(1).repeat_interleave(TWINS)
    optimizer.zero_grad()
    (-advantage * log_probability).mean().backward()
    optimizer.step()
    if update % 33 == 0:
        print(f"mean reward {total.mean():.2f}")
