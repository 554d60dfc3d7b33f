"""What the training loop needs of an algorithm."""

from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import Tensor

from nomagym import Scenario
from nomagym_agents.weights import Network
from nomagym_train.recipe import Recipe


class Learner(BaseAlgorithm):
    """An SB3 algorithm whose schedules follow the whole run, and whose state is plain tensors."""

    recipe: Recipe
    network: Network  # the part that decides

    def _update_current_progress_remaining(self, num_timesteps: int, total_timesteps: int) -> None:
        # SB3 would measure against one call of learn(). The last rollout still gets a step size.
        done = num_timesteps - self.recipe.envs * self.recipe.rollout_steps
        self._current_progress_remaining = 1 - max(done, 0) / self.recipe.steps

    def state(self) -> dict[str, Tensor]:
        """Return the weights and the optimiser's moments."""
        tensors = {f"policy/{name}": value for name, value in self.policy.state_dict().items()}
        for index, moments in self.policy.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": value for name, value in moments.items()}
        return tensors | {"steps": torch.tensor(self.num_timesteps)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Go on from what `state` returned."""
        self.num_timesteps = int(tensors["steps"])
        self.policy.load_state_dict(under("policy/", tensors))
        optimizer: dict[str, Any] = self.policy.optimizer.state_dict()
        for key, value in under("optimizer/", tensors).items():
            index, name = key.split("/")
            optimizer["state"].setdefault(int(index), {})[name] = value
        self.policy.optimizer.load_state_dict(optimizer)

    def end_episodes(self) -> None:
        """Drop the episodes under way, so that the next `learn` begins with a reset."""
        self._last_obs = None


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def shared_settings(recipe: Recipe, scenario: Scenario) -> dict[str, Any]:
    """Return the arguments that SB3's PPO and DQN have in common."""
    steps_per_tti = scenario.tones if recipe.env == "tone" else 1
    return {
        "learning_rate": lambda remaining: recipe.learning_rate * remaining,
        "gamma": recipe.tti_gamma ** (1 / steps_per_tti) if scenario.traffic else recipe.gamma,
        "device": "cpu",
    }
