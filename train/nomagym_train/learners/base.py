"""What the training loop needs of an algorithm, and what the algorithms share."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor

from nomagym import Scenario
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents.policies.networks import Network
from nomagym_train.ranges import Ranges
from nomagym_train.recipe import Recipe

Tensors = dict[str, Tensor]

_HUBER = 0.25  # beyond it an error counts linearly, so that one miss does not swamp a batch
_VALIDATION_DRAWS = 24


class Learner(abc.ABC):
    """An algorithm whose schedules follow the whole run, and whose state is plain tensors."""

    recipe: Recipe
    network: Network  # the part that decides
    num_timesteps: int

    @abc.abstractmethod
    def train_segment(self, steps: int, logger: Logger, on_step: Callable[[], None]) -> None:
        """Train for at least `steps`, on episodes fixed by the run's seed and `num_timesteps`."""

    @abc.abstractmethod
    def validate(self) -> float:
        """Return the mean reward per TTI of the best-scored actions, on fixed episodes."""

    @abc.abstractmethod
    def state(self) -> Tensors:
        """Return all that training needs to go on, but for `num_timesteps`."""

    @abc.abstractmethod
    def restore(self, tensors: Tensors) -> None:
        """Go on from what `state` returned."""


class Mix:
    """A run's scenario and its others, with the groups of twins that each gets.

    With ranges, the other `scenarios` are fixed draws to validate on, and `draw` gives those to
    train on. Without traffic no action reaches past its TTI, so each episode is cut to one.
    """

    def __init__(self, recipe: Recipe, scenario: Scenario) -> None:
        self._recipe, self.ranges = recipe, Ranges(recipe.ranges, scenario)
        groups = recipe.envs // recipe.twins
        count = recipe.draws if recipe.ranges else len(recipe.mix)
        each = max(int(groups * recipe.mix_share / count), 1) if count else 0
        self.groups = [groups - each * count, *[each] * count]
        episodes = [recipe.validation_episodes * its / groups for its in self.groups]
        others = list(map(_cut, recipe.mixed(scenario)))
        if recipe.ranges:
            others = self.draw(episode_seed(Purpose.VALIDATION, 0), _VALIDATION_DRAWS)
            episodes[1:] = [sum(episodes[1:]) / len(others)] * len(others)
        self.scenarios = [_cut(scenario), *others]
        self.validation_episodes = [max(round(its), 1) for its in episodes]
        self.extremes = self.scenarios + self.ranges.extremes()  # all that a network must fit

    def draw(self, seed: int, count: int | None = None) -> list[Scenario]:
        """Return new scenarios from the ranges: by default, those of one rollout."""
        rng = np.random.default_rng(seed)
        return [_cut(self.ranges.draw(rng)) for _ in range(count or self._recipe.draws)]

    def widest(self) -> Scenario:
        """Return the run's scenario with as many clusters as any draw can have."""
        own, sizes = self.scenarios[0], [s.max_cluster_size for s in self.extremes]
        dealt = -(-max(s.devices for s in self.extremes) // min(sizes))
        clusters = max(dealt, *(s.cluster_count for s in self.extremes))
        return own._quietly_with({"clusters": clusters}, own)


def _cut(scenario: Scenario) -> Scenario:
    return scenario if scenario.traffic else scenario.with_one_tti()


def validation_seeds(count: int, first: int = 0) -> list[int]:
    """Return the seeds of validation episodes, which are the same in every run."""
    return [episode_seed(Purpose.VALIDATION, 0, i) for i in range(first, first + count)]


def under(prefix: str, tensors: Tensors) -> Tensors:
    """Return the tensors whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def prefixed(prefix: str, tensors: Tensors) -> Tensors:
    """Undo `under`."""
    return {prefix + name: tensor for name, tensor in tensors.items()}


def moments(optimizer: torch.optim.Optimizer) -> Tensors:
    """Return an optimiser's state."""
    state = optimizer.state_dict()["state"]
    return {f"{i}/{name}": value for i, named in state.items() for name, value in named.items()}


def restore_moments(optimizer: torch.optim.Optimizer, tensors: Tensors) -> None:
    """Go on from what `moments` returned."""
    saved: dict[str, Any] = optimizer.state_dict()
    for key, value in tensors.items():
        index, name = key.split("/")
        saved["state"].setdefault(int(index), {})[name] = value
    optimizer.load_state_dict(saved)


def huber(errors: Tensor) -> Tensor:
    """Return DQN's loss."""
    return torch.nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), beta=_HUBER)


def centred(values: Any, twins: int) -> Any:
    """Take from each group of `twins` consecutive values their mean, unless they stand alone."""
    if twins == 1:
        return values
    groups = values.reshape(-1, twins)
    return (groups - groups.mean(1)[:, None]).reshape(values.shape)
