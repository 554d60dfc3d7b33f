"""Tianshou's DQN, which reads masks from the observation."""

import gymnasium
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams

from nomagym.wrappers import for_tianshou
from nomagym_agents import ClusterNetwork, from_policy
from nomagym_evaluate import evaluate

STEPS, STEPS_PER_UPDATE = 57_600, 32


def make():
    return for_tianshou(gymnasium.make("NomaUplink-v0", scenario="paper-12", ttis=1))


class QNetwork(ClusterNetwork):
    def forward(self, obs, state=None, info=None):  # Tianshou passes on a recurrent state
        return super().forward(obs), state


np.random.seed(0)  # noqa: NPY002, as Tianshou explores with the global generator
torch.manual_seed(0)
torch.set_num_threads(1)
env, envs = make(), DummyVectorEnv([make] * 16)
envs.seed(0)
network = QNetwork(env.observation_space["obs"], env.action_space, output="q", hidden=64)
explorer = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.15)
optimizer = AdamOptimizerFactory(lr=5e-3)
optimizer.with_lr_scheduler_factory(LRSchedulerFactoryLinear(1, STEPS, STEPS_PER_UPDATE))
dqn = DQN(
    policy=explorer,
    optim=optimizer,
    gamma=1.0,
    n_step_return_horizon=3,
    target_update_freq=25,
    huber_loss_delta=1.0,
)
collector = Collector(dqn, envs, VectorReplayBuffer(100_000, 16), exploration_noise=True)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=STEPS,
        collection_step_num_env_steps=192,
        update_step_num_gradient_steps_per_sample=1 / STEPS_PER_UPDATE,
        batch_size=256,
        show_progress=False,
    )
)


def policy(observations, masks):
    with torch.no_grad():
        return network(observations)[0].argmax(-1).numpy()


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
