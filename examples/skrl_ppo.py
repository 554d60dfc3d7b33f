"""skrl's PPO on the native vector environment, which must reset in the same step."""

import gymnasium
import torch
from skrl.agents.torch.ppo import PPO, PPO_CFG
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import categorical_model, deterministic_model

set_seed(0)
settings = {"scenario": "paper-12", "ttis": 1, "autoreset_mode": "SameStep"}
env = wrap_env(gymnasium.make_vec("nomagym:NomaUplink-v0", 32, **settings), "gymnasium")
spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64, 64], "activations": "relu"}]
models = {
    "policy": categorical_model(**spaces, network=network, output="ACTIONS"),
    "value": deterministic_model(**spaces, network=network, output="ONE"),
}
config = PPO_CFG(rollouts=24, discount_factor=1.0)
config.experiment.write_interval = config.experiment.checkpoint_interval = 0
agent = PPO(models=models, memory=RandomMemory(memory_size=24, num_envs=32), cfg=config, **spaces)
SequentialTrainer(env=env, agents=agent, cfg={"timesteps": 120, "headless": True}).train()

env = wrap_env(gymnasium.make_vec("nomagym:NomaUplink-v0", 100, **settings), "gymnasium")
(observations, _), total = env.reset(), 0.0
with torch.no_grad():
    for _ in range(12):
        actions, _ = models["policy"].act({"observations": observations})
        observations, rewards, *_ = env.step(actions)
        total += rewards.mean().item()
print(f"mean reward {total:.2f}")
