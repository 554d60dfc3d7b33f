"""What PPO and DQN share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from nomagym.envs.vector import NomaUplinkVectorEnv
from nomagym_train.learners.base import Learner, Tensors, moments, prefixed, restore_moments, under
from nomagym_train.learners.environments import RunEnvironments
from nomagym_train.recipe import Recipe


class SB3Learner(Learner, BaseAlgorithm):
    """An SB3 algorithm as a `Learner`."""

    environments: RunEnvironments
    make_envs: Any = NomaUplinkVectorEnv  # from their number, a scenario and a vector's options

    def train_segment(self, steps: int, logger: Logger, on_step: Callable[[], None]) -> None:
        def go_on(*_: Any) -> bool:
            on_step()
            return True

        self.set_logger(logger)
        end, most = self.num_timesteps + steps, self.environments.steps_per_draw() or steps
        while (left := end - self.num_timesteps) > 0:
            self.environments.reseed(self.num_timesteps)
            self.learn(min(left, most), go_on, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
            self.end_episodes()

    def validate(self) -> float:
        return self.environments.validate(self.network.eval())

    def _update_current_progress_remaining(self, num_timesteps: int, total_timesteps: int) -> None:
        # SB3 would measure against one call of learn(). The last rollout still gets a step size.
        done = num_timesteps - self.n_envs * self.recipe.rollout_steps
        self._current_progress_remaining = 1 - max(done, 0) / self.recipe.steps

    def state(self) -> Tensors:
        weights = prefixed("policy/", self.policy.state_dict())
        return weights | prefixed("optimizer/", moments(self.policy.optimizer))

    def restore(self, tensors: Tensors) -> None:
        self.policy.load_state_dict(under("policy/", tensors))
        restore_moments(self.policy.optimizer, under("optimizer/", tensors))

    def end_episodes(self) -> None:
        """Drop the episodes under way, so that the next `learn` begins with a reset."""
        self._last_obs = None


def shared_settings(recipe: Recipe, discount: Any) -> dict[str, Any]:
    """Return the arguments that SB3's PPO and DQN have in common. They take one discount only."""
    return {
        "learning_rate": lambda remaining: recipe.learning_rate * remaining,
        "gamma": float(np.ravel(discount)[0]),
        "device": "cpu",
    }
