"""RLlib's PPO with its action-masking module, on a Ray that keeps to this machine."""

import os
import tempfile
from pathlib import Path

# By default Ray finds its own address through a public one, and probes cloud metadata addresses
# unless it finds a cluster's configuration in the home folder.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ["HOME"] = tempfile.mkdtemp()
Path(os.environ["HOME"], "ray_bootstrap_config.yaml").write_text("{}")

import gymnasium
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule
from ray.tune.registry import register_env

from nomagym.wrappers import for_rllib

ray.init(num_cpus=1, include_dashboard=False, object_store_memory=200_000_000)
register_env("noma", lambda settings: for_rllib(gymnasium.make("NomaUplink-v0", **settings)))
algorithm = (
    PPOConfig()
    .environment(
        "noma", env_config={"scenario": "paper-12", "devices": 6, "clusters": 8, "ttis": 1}
    )
    .env_runners(num_env_runners=0)
    .rl_module(rl_module_spec=RLModuleSpec(module_class=ActionMaskingTorchRLModule))
    .training(train_batch_size_per_learner=600, num_epochs=2, gamma=1.0)
    .debugging(seed=0)
    .build_algo()
)
for _ in range(2):
    print(f"mean reward {algorithm.train()['env_runners']['episode_return_mean']:.2f}")
algorithm.stop()
ray.shutdown()
