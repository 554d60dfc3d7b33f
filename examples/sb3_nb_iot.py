"""sb3-contrib's MaskablePPO sends NB-IoT's grants, with one small network that scores each action.

It learns from the rewards alone, for a few minutes, on a light load. That shows the wiring: it
stays far behind `best-fit`.
"""

import sys

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import nn

from nomagym import load_scenario
from nomagym_agents import from_policy
from nomagym_evaluate import evaluate
from nomagym_train import SB3VecEnv

HEADER, ROW, HIDDEN = 62, 16, 32  # the observation is a header, and then a row for each action


class MenuNetwork(nn.Module):
    latent_dim_pi, latent_dim_vf = 77, HIDDEN

    def __init__(self):
        super().__init__()
        self.rows = nn.Linear(ROW, 3 * HIDDEN)  # for who, where and how
        self.scores = nn.Linear(HIDDEN, 3)
        self.critic = nn.Sequential(nn.Linear(HEADER, HIDDEN), nn.Tanh())

    def forward_actor(self, seen):
        step, rows = seen[:, :3].argmax(1), seen[:, HEADER:].unflatten(1, (-1, ROW))
        weights = self.rows.weight.view(3, HIDDEN, ROW)[step].mT
        hidden = torch.baddbmm(self.rows.bias.view(3, 1, HIDDEN)[step], rows, weights).relu()
        return (hidden @ self.scores.weight[step, :, None])[..., 0]

    def forward_critic(self, seen):
        return self.critic(seen[:, :HEADER])

    def forward(self, seen):
        return self.forward_actor(seen), self.forward_critic(seen)


class MenuPolicy(MaskableActorCriticPolicy):
    def _build_mlp_extractor(self):
        self.mlp_extractor = MenuNetwork()

    def _build(self, lr_schedule):
        super()._build(lr_schedule)
        self.action_net = nn.Identity()  # the network's outputs are the scores already


def main(steps=400_000):
    torch.set_num_threads(1)
    cell = load_scenario("nb-iot", devices=120, ttis=2000)
    envs = gymnasium.make_vec("nomagym:NomaNBIoT-v0", 64, scenario=cell, autoreset_mode="SameStep")
    options = {"n_steps": 128, "batch_size": 1024, "n_epochs": 2, "learning_rate": 1e-2}
    model = MaskablePPO(MenuPolicy, SB3VecEnv(envs), gamma=0.99, seed=0, **options)

    def policy(observations, masks):
        return model.predict(observations, action_masks=masks, deterministic=True)[0]

    for label, more in (("untrained", 0), ("trained", steps)):
        model.learn(more)
        results = evaluate({label: from_policy(policy, "NomaNBIoT-v0")}, cell, ttis=16 * cell.ttis)
        print(f"{label}: loses {results.agents[label]['loss_rate'].mean:.1%} of the packets")
    rule = evaluate("best-fit", cell, ttis=16 * cell.ttis).agents["best-fit"]
    print(f"best-fit: loses {rule['loss_rate'].mean:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
