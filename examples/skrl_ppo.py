"""skrl's PPO on the native vector environment, which must reset in the same step."""

import gymnasium
import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, Model
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed

from nomagym_agents import ClusterNetwork, from_policy
from nomagym_evaluate import evaluate

set_seed(0)
torch.set_num_threads(1)
settings = {"scenario": "paper-12", "ttis": 1, "autoreset_mode": "SameStep"}
env = wrap_env(gymnasium.make_vec("nomagym:NomaUplink-v0", 128, **settings), "gymnasium")
spaces = {"observation_space": env.observation_space, "action_space": env.action_space}


def model(mixin, output):
    class Shared(mixin, Model):
        def __init__(self):
            Model.__init__(self, **spaces)
            mixin.__init__(self)
            self.network = ClusterNetwork(**spaces, output=output)

        def compute(self, inputs, role):
            return self.network(inputs["observations"]), {}

    return Shared()


models = {"policy": model(CategoricalMixin, "logits"), "value": model(DeterministicMixin, "value")}
config = PPO_CFG(rollouts=24, learning_epochs=4, mini_batches=6, learning_rate=5e-3)
config.discount_factor, config.gae_lambda, config.entropy_loss_scale = 1.0, 0.95, 0.05
config.value_clip = 0  # the default would keep the critic from following the large first reward
config.experiment.write_interval = config.experiment.checkpoint_interval = 0
agent = PPO(models=models, memory=RandomMemory(memory_size=24, num_envs=128), cfg=config, **spaces)
SequentialTrainer(env=env, agents=agent, cfg={"timesteps": 1680, "headless": True}).train()


def policy(observations, masks):
    with torch.no_grad():
        return models["policy"].network(observations).argmax(-1).numpy()


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
