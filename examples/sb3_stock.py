"""Stock Stable-Baselines3: PPO on both environments, DQN, and worker processes."""

import gymnasium
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

SETTINGS = {"scenario": "paper-12", "ttis": 1}


def report(name: str, model: PPO | DQN, env_id: str) -> None:
    reward, _ = evaluate_policy(model, Monitor(gymnasium.make(env_id, **SETTINGS)), 50)
    print(f"{name}: mean reward {reward:.2f}")


if __name__ == "__main__":
    # The `nomagym:` prefix makes each worker process import the package.
    per_tone, per_tti = "nomagym:NomaUplink-v0", "nomagym:NomaUplinkTTI-v0"
    workers = make_vec_env(per_tone, 2, seed=0, env_kwargs=SETTINGS, vec_env_cls=SubprocVecEnv)
    report("PPO", PPO("MlpPolicy", workers, n_steps=256, seed=0).learn(2048), per_tone)
    workers.close()

    env = gymnasium.make(per_tti, **SETTINGS)
    report("PPO per TTI", PPO("MlpPolicy", env, n_steps=256, seed=0).learn(512), per_tti)

    env = gymnasium.make(per_tone, **SETTINGS)
    report("DQN", DQN("MlpPolicy", env, buffer_size=2048, seed=0).learn(2048), per_tone)
