"""Masked, double, dueling, n-step DQN on the raw channels. It stores and replays whole TTIs."""

import copy
import functools

import torch
from stable_baselines3.common.utils import polyak_update
from torch import Tensor, nn

from nomagym import Scenario
from nomagym_train.learners.base import Tensors, huber, prefixed, under
from nomagym_train.learners.tones.raw.learner import RawLearner, by_cluster
from nomagym_train.learners.torch_learner import Loss, of_actions
from nomagym_train.recipe import Recipe

_LEVEL_WEIGHT = 0.1  # on the twins' common error: enough to keep Q a real value
_PARTS = ("observations", "actions", "rewards")


def n_step_targets(rewards: Tensor, values: Tensor, n: int, gamma: float) -> Tensor:
    """Return the next n rewards plus the value after them, for [..., tone]. A TTI's end is 0."""
    tones = rewards.shape[-1]
    later = torch.arange(tones)[:, None] - torch.arange(tones)
    weights = gamma ** later.clamp(min=0).float()
    return rewards @ (weights * ((later >= 0) & (later < n))) + values @ (weights * (later == n))


class RawDQN(RawLearner):
    """Q is the clusters' values, plus the score's lead over the best. It explores by softmax."""

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        super().__init__(recipe, scenario, seed)
        self._target = copy.deepcopy(self.trained).requires_grad_(False)
        self._replay: Tensors = {}  # by scenario and part, oldest first

    def losses(self, scenario: Scenario, groups: int) -> list[Loss]:
        recipe, (first, last) = self.recipe, self.recipe.temperature
        temperature = last * (first / last) ** self.remaining()
        cells, observations = self.draw(scenario, groups, recipe.twins)
        with torch.no_grad():
            encoded = self.network.encode(observations, cells.tones)
            actions = self.network.play(encoded, cells.twins, temperature).actions
        index = [id(one) for one in self._mix.scenarios].index(id(scenario))
        steps_each = cells.twins * cells.tones
        capacity = max(recipe.buffer_steps // (steps_each * (len(recipe.mix) + 1)), groups)
        for part, new in zip(_PARTS, (observations, actions, cells.play(actions)[0]), strict=True):
            old = self._replay.get(f"{index}/{part}", new[:0])
            self._replay[f"{index}/{part}"] = torch.cat([old, new])[-capacity:]
        self._logger.record("rollout/temperature", temperature)
        count = max(round(recipe.gradient_steps * groups * recipe.twins / recipe.envs), 1)
        return [
            functools.partial(self._loss, index, max(recipe.batch_size // steps_each, 1))
        ] * count

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        super().descend(loss, learning_rate)
        polyak_update(self.trained.parameters(), self._target.parameters(), self.recipe.target_rate)

    def state(self) -> Tensors:
        target = prefixed("target/", self._target.state_dict())
        return super().state() | target | prefixed("replay/", self._replay)

    def restore(self, tensors: Tensors) -> None:
        super().restore(tensors)
        self._target.load_state_dict(under("target/", tensors))
        self._replay = under("replay/", tensors)

    def _loss(self, index: int, count: int) -> Tensor:
        recipe, stored = self.recipe, [self._replay[f"{index}/{part}"] for part in _PARTS]
        chosen = torch.randint(len(stored[0]), (count,))
        observations, actions, rewards = (part[chosen] for part in stored)
        q = _q_values(self.trained, observations, actions, rewards)
        with torch.no_grad():  # this network chooses, and the target network values
            later = of_actions(
                _q_values(self._target, observations, actions, rewards), q.argmax(-1)
            )
            targets = n_step_targets(rewards, later, recipe.n_steps, recipe.gamma)
        errors = of_actions(q, actions) - targets
        if recipe.twins == 1:
            return huber(errors)
        return huber(errors - errors.mean(1, keepdim=True)) + _LEVEL_WEIGHT * huber(errors)


def _q_values(
    modules: nn.ModuleList, observations: Tensor, actions: Tensor, rewards: Tensor
) -> Tensor:
    network, critic = modules
    encoded = network.encode(observations, actions.shape[-1])  # type: ignore[operator]
    scores, last_layer = network.replay(encoded, actions)  # type: ignore[operator]
    _, earned = by_cluster(actions, rewards, scores.shape[-1])
    values = critic(last_layer, earned) * encoded.present.transpose(2, 3)
    return values.sum(-1, keepdim=True) + scores - scores.amax(-1, keepdim=True)
