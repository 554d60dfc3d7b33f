"""Learning from a teacher's assignments, and then from the reward."""

import functools

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor

import nomagym_agents
from nomagym import Cell, InputError, Scenario
from nomagym_agents.agent import answers
from nomagym_agents.policies.networks import MASKED
from nomagym_train.raw.learner import Loss, of_actions
from nomagym_train.raw.ppo import RawPPO
from nomagym_train.recipe import Recipe


class RawImitation(RawPPO):
    """For `imitation_share` of the steps, makes the teacher's choices more likely. Then PPO."""

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        super().__init__(recipe, scenario, seed)
        self._teacher = nomagym_agents.load(recipe.teacher)
        for one in self._mix.scenarios:  # so that a refusal comes before any work
            self._taught([one.for_split("train").sample(0)])

    def losses(self, index: int, groups: int, logger: Logger) -> list[Loss]:
        if self.num_timesteps >= self.recipe.imitation_share * self.recipe.steps:
            return super().losses(index, groups, logger)
        cells, observations = self.deal(index, groups * self.recipe.twins, 1)
        actions = self._taught(cells.cells())
        return [
            functools.partial(self._disagreement, observations[part], actions[part])
            for part in self.minibatches(cells)
        ]

    def _taught(self, cells: list[Cell]) -> Tensor:
        try:
            return torch.from_numpy(np.array(answers(self._teacher, cells)))[:, None]
        except InputError as error:
            raise InputError(f"teacher {self.recipe.teacher!r}: {error}") from None

    def _disagreement(self, observations: Tensor, actions: Tensor) -> Tensor:
        encoded = self.network.encode(observations, actions.shape[-1])
        scores, _ = self.network.replay(encoded, actions)
        allowed = of_actions(scores, actions) > MASKED / 2  # a teacher may waste a tone
        return -(of_actions(scores.log_softmax(-1), actions) * allowed).mean()
