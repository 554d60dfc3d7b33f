"""TorchRL's PPO with a masked categorical policy, on the native vector environment."""

import gymnasium
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import ExplorationType, GymWrapper
from torchrl.modules import MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from nomagym.wrappers import for_torchrl
from nomagym_agents import ClusterNetwork, from_policy
from nomagym_evaluate import evaluate

torch.manual_seed(0)
torch.set_num_threads(1)
settings = {"scenario": "paper-12", "ttis": 1, "autoreset_mode": "SameStep"}
envs = gymnasium.make_vec("NomaUplink-v0", 128, **settings)
spaces = envs.single_observation_space, envs.single_action_space
env = GymWrapper(for_torchrl(envs), categorical_action_encoding=True)
env.set_seed(0)

network = ClusterNetwork(*spaces)
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    in_keys={"logits": "logits", "mask": "action_mask"},
    distribution_class=MaskedCategorical,
    default_interaction_type=ExplorationType.RANDOM,  # or a rollout would never explore
    return_log_prob=True,
)
critic = ValueOperator(ClusterNetwork(*spaces, output="value"))
# The network picks out the clusters that have members, which vmap cannot follow.
advantage = GAE(gamma=1.0, lmbda=0.95, value_network=critic, deactivate_vmap=True)
loss = ClipPPOLoss(actor, critic, entropy_coeff=0.05, normalize_advantage=True)
optimizer = torch.optim.Adam(loss.parameters(), 5e-3)
for _ in range(70):
    with torch.no_grad():
        batch = advantage(env.rollout(24, actor, break_when_any_done=False)).reshape(-1)
    for rows in torch.randperm(4 * len(batch)).remainder(len(batch)).split(512):
        parts = loss(batch[rows])
        optimizer.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
        optimizer.step()


def policy(observations, masks):
    with torch.no_grad():
        return network(observations).argmax(-1).numpy()


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
