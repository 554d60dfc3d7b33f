"""TorchRL's PPO with a masked categorical policy, on the native vector environment."""

import gymnasium
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from nomagym.wrappers import for_torchrl

torch.manual_seed(0)
envs = gymnasium.make_vec(
    "NomaUplink-v0", 32, scenario="paper-12", ttis=1, autoreset_mode="SameStep"
)
size, actions = envs.single_observation_space.shape[0], int(envs.single_action_space.n)
env = GymWrapper(for_torchrl(envs), categorical_action_encoding=True)
env.set_seed(0)

actor = ProbabilisticActor(
    TensorDictModule(MLP(size, actions, num_cells=[64, 64]), ["observation"], ["logits"]),
    in_keys={"logits": "logits", "mask": "action_mask"},
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(size, 1, num_cells=[64, 64]))
advantage, loss = GAE(gamma=1.0, lmbda=0.9, value_network=critic), ClipPPOLoss(actor, critic)
optimizer = torch.optim.Adam(loss.parameters(), 1e-3)
for _ in range(5):
    with torch.no_grad():
        batch = advantage(env.rollout(24, actor, break_when_any_done=False))
    for _ in range(4):
        parts = loss(batch.reshape(-1))
        optimizer.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
        optimizer.step()
    print(f"mean reward {batch['next', 'reward'].sum() / batch['next', 'done'].sum():.2f}")
