"""MAPPO on grant-free access, through TorchRL's PettingZoo wrapper."""

import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import ExplorationType, PettingZooWrapper
from torchrl.modules import MaskedCategorical, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import nomagym
import nomagym_agents
import nomagym_evaluate

torch.manual_seed(0)
torch.set_num_threads(1)
DEVICES, TONES = 12, 3
game = nomagym.grant_free.parallel_env(devices=DEVICES, tones=TONES)
# TorchRL would name the group "device", which it reserves for itself.
env = PettingZooWrapper(
    game, group_map={"agents": game.possible_agents}, categorical_actions=True, seed=0
)
SEEN, MASK = ("agents", "observation", "observation"), ("agents", "action_mask")


def network(outputs, centralised, key):
    layers = MultiAgentMLP(
        TONES + 7, outputs, DEVICES, centralized=centralised, share_params=True, num_cells=[64, 64]
    )
    return TensorDictModule(layers, [SEEN], [("agents", key)])


# The actor sees one device's observation, and the critic sees them all.
scores = network(1 + 4 * TONES, False, "logits")
actor = ProbabilisticActor(
    scores,
    in_keys={"logits": ("agents", "logits"), "mask": MASK},
    out_keys=[env.action_key],
    distribution_class=MaskedCategorical,
    default_interaction_type=ExplorationType.RANDOM,  # or a rollout would never explore
    return_log_prob=True,
)
loss = ClipPPOLoss(actor, network(1, True, "state_value"))
loss.set_keys(
    reward=env.reward_key,
    action=env.action_key,
    value=("agents", "state_value"),
    done=("agents", "done"),
    terminated=("agents", "terminated"),
)
loss.make_value_estimator(gamma=0.8, lmbda=0.5)
optimizer = torch.optim.Adam(loss.parameters(), 3e-3)


def policy(observations, masks):
    seen = torch.from_numpy(observations).view(-1, DEVICES, TONES + 7)
    with torch.no_grad():
        logits = scores.module(seen).flatten(0, 1)
    return MaskedCategorical(logits, mask=torch.from_numpy(masks)).sample().numpy()


def report(name):
    agent = nomagym_agents.from_policy(policy, env_id="grant-free")
    results = nomagym_evaluate.evaluate({name: agent}, game.scenario, references=False)
    print(f"{name}: mean reward {results.agents[name]['reward'].mean:.2f}")


report("untrained")
for _ in range(20):
    with torch.no_grad():
        batch = env.rollout(400, actor, break_when_any_done=False)
        team = batch["next", env.reward_key].sum(dim=-2, keepdim=True)
        batch["next", env.reward_key] += team / DEVICES  # mostly its own, and a share of the team's
        loss.value_estimator(batch, params=loss.critic_network_params)
    for part in torch.randperm(4 * 400).remainder(400).split(100):
        losses = loss(batch[part])
        optimizer.zero_grad()
        (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
        optimizer.step()
report("trained")
