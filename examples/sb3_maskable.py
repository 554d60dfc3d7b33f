"""sb3-contrib's MaskablePPO on the native vector environment, with traffic, where masks matter."""

import gymnasium
from sb3_contrib import MaskablePPO

from nomagym_train import SB3VecEnv

SETTINGS = {"scenario": "traffic", "devices": 60, "ttis": 20}

envs = gymnasium.make_vec("nomagym:NomaUplink-v0", 16, autoreset_mode="SameStep", **SETTINGS)
model = MaskablePPO("MlpPolicy", SB3VecEnv(envs), n_steps=128, batch_size=256, seed=0).learn(4096)

env = gymnasium.make("nomagym:NomaUplink-v0", **SETTINGS)
(observation, _), total, truncated = env.reset(seed=1000), 0.0, False
while not truncated:
    # predict() ignores masks unless it is given them.
    action, _ = model.predict(observation, action_masks=env.unwrapped.action_masks())
    observation, reward, _, truncated, _ = env.step(action)
    total += reward
print(f"mean reward {total / SETTINGS['ttis']:.2f}")
