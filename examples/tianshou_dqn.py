"""Tianshou's DQN, which reads masks from the observation."""

import gymnasium
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from nomagym.wrappers import for_tianshou


def make() -> gymnasium.Env:
    return for_tianshou(gymnasium.make("NomaUplink-v0", scenario="paper-12", ttis=1))


env, envs = make(), DummyVectorEnv([make] * 4)
envs.seed(0)
shape, actions = env.observation_space["obs"].shape, env.action_space
network = Net(state_shape=shape, action_shape=actions.n, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(model=network, action_space=actions, eps_training=0.2)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=1.0, target_update_freq=50)
result = dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(
            dqn, envs, VectorReplayBuffer(4096, 4), exploration_noise=True
        ),
        test_collector=Collector(dqn, DummyVectorEnv([make])),
        test_step_num_episodes=20,
        max_epochs=1,
        epoch_num_steps=2048,
        collection_step_num_env_steps=128,
        update_step_num_gradient_steps_per_sample=0.1,
        show_progress=False,
    )
)
print(f"mean reward {result.best_reward:.2f}")
