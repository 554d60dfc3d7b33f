"""What the algorithms in plain torch share: the optimiser, and rounds of episodes."""

import abc
from collections.abc import Callable
from typing import Any

import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from nomagym import InputError, Scenario
from nomagym.seeds import Purpose, episode_seed
from nomagym_train.learner import Learner, Mix, Tensors, moments, prefixed, restore_moments, under
from nomagym_train.recipe import Recipe

VALIDATION_BATCH = 64

Loss = Callable[[], Tensor]  # of one minibatch, worked out when its turn comes


def of_actions(values: Tensor, actions: Tensor) -> Tensor:
    """Pick each step's entry from [..., cluster]."""
    return values.gather(-1, actions[..., None])[..., 0]


def lambda_sums(errors: Tensor, decay: float) -> Tensor:
    """Return sum over k >= 0 of decay^k errors[t + k], for [cell, play, step, cluster]."""
    step = torch.arange(errors.shape[2])
    later = step - step[:, None]
    return torch.where(later >= 0, decay ** later.clamp(min=0), 0.0) @ errors


class RoundLearner(Learner):
    """Trains in rounds. Each deals cells of the run's scenario and of one from its mix."""

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        if scenario.traffic and not scenario.grant_free:
            raise InputError(
                f"the {recipe.env} recipes learn one TTI at a time, and traffic links TTIs: use "
                "the recipe ppo-traffic or ppo-tti"
            )
        self.recipe, self.num_timesteps, self._seed = recipe, 0, seed
        self._mix = Mix(recipe, scenario)

    def optimise(self, *modules: nn.Module) -> None:
        """Say what is trained."""
        self.trained = nn.ModuleList(modules)
        weights = list(self.trained.parameters())
        matrices = [w for w in weights if w.dim() == 2 and min(w.shape) >= 8]
        others = [w for w in weights if w.dim() != 2 or min(w.shape) < 8]
        self._optimizers: list[torch.optim.Optimizer] = [torch.optim.Adam(others, fused=True)]
        if matrices:  # Muon orthogonalises each matrix's step, and so bears a far larger one
            options: Any = {
                "weight_decay": 0.01,
                "momentum": 0.9,
                "adjust_lr_fn": "match_rms_adamw",
            }
            self._optimizers.append(torch.optim.Muon(matrices, **options))

    @abc.abstractmethod
    def steps_of(self, scenario: Scenario) -> int:
        """Return how many choices the network makes in one TTI."""

    @abc.abstractmethod
    def losses(self, index: int, groups: int, logger: Logger) -> list[Loss]:
        """Play `groups` groups of twins on scenario `index` of the mix; return the minibatches."""

    def remaining(self) -> float:
        """Return the share of the schedules that is left."""
        return max(1 - self.num_timesteps / self.recipe.steps, 0.0)

    def train_segment(self, steps: int, logger: Logger, on_step: Callable[[], None]) -> None:
        end, (own, *others) = self.num_timesteps + steps, self._mix.groups
        lengths = list(map(self.steps_of, self._mix.scenarios))
        while self.num_timesteps < end:
            learning_rate = self.recipe.learning_rate * self.remaining()
            losses = self.losses(0, own, logger)
            if others:
                index = 1 + int(torch.randint(len(others), ()))
                share = sum(others) * lengths[0]  # as many steps, whatever its size
                losses += self.losses(index, max(round(share / lengths[index]), 1), logger)
            for i in torch.randperm(len(losses)).tolist():
                self.descend(loss := losses[i](), learning_rate)
                logger.record_mean("train/loss", loss.item())
            on_step()

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        """Take one gradient step."""
        self.trained.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.trained.parameters(), 1.0)
        for optimizer in self._optimizers:
            optimizer.param_groups[0]["lr"] = learning_rate
            optimizer.step()

    def seeds(self, count: int, steps: int) -> list[int]:
        """Return the seeds of new training cells, and count the `steps` of playing them."""
        place, self.num_timesteps = self.num_timesteps, self.num_timesteps + steps
        return [episode_seed(Purpose.TRAINING, self._seed, place, i) for i in range(count)]

    def minibatches(self, count: int, steps: int) -> tuple[Tensor, ...]:
        """Split cells of so many steps, shuffled, into parts that twins play in `batch_size`."""
        parts = round(count * self.recipe.twins * steps / self.recipe.batch_size)
        return torch.randperm(count).tensor_split(min(max(parts, 1), count))

    def advantages(self, paid: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each step's advantage and the critic's loss, from [cell, play, step, cluster]."""
        gamma = self.recipe.gamma
        with torch.no_grad():
            errors = paid + gamma * nn.functional.pad(values[:, :, 1:], (0, 0, 0, 1)) - values
            advantages = lambda_sums(errors, gamma * self.recipe.gae_lambda)
            returns = values + advantages
        return advantages.sum(-1), nn.functional.smooth_l1_loss(values, returns, beta=0.5)

    def clipped_loss(
        self, scores: Tensor, actions: Tensor, old_log_chances: Tensor, advantages: Tensor
    ) -> Tensor:
        """Return PPO's loss, with each advantage taken against the mean of its twins'."""
        recipe = self.recipe
        advantages = advantages - advantages.mean(1 if recipe.twins > 1 else None, keepdim=True)
        advantages /= advantages.square().mean().sqrt() + 1e-6
        log_chances = scores.log_softmax(-1)
        ratio = (of_actions(log_chances, actions) - old_log_chances).exp()
        clipped = ratio.clamp(1 - recipe.clip_range, 1 + recipe.clip_range)
        gain = torch.min(ratio * advantages, clipped * advantages).mean()
        entropy = -(log_chances.exp() * log_chances).sum(-1).mean()
        return -gain - recipe.entropy * self.remaining() * entropy

    def state(self) -> Tensors:
        tensors = prefixed("trained/", self.trained.state_dict())
        for i, optimizer in enumerate(self._optimizers):
            tensors |= prefixed(f"optimizer{i}/", moments(optimizer))
        return tensors

    def restore(self, tensors: Tensors) -> None:
        self.trained.load_state_dict(under("trained/", tensors))
        for i, optimizer in enumerate(self._optimizers):
            restore_moments(optimizer, under(f"optimizer{i}/", tensors))
