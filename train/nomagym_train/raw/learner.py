"""What the raw algorithms share: the network, its critic, the optimiser and the rounds."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from nomagym import InputError, Scenario
from nomagym.observations.raw import device_columns
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents.policies.networks import dense
from nomagym_agents.policies.raw_network import RawScores
from nomagym_train.learner import (
    Learner,
    Mix,
    Tensors,
    moments,
    prefixed,
    restore_moments,
    under,
    validation_seeds,
)
from nomagym_train.raw.cells import RawCells
from nomagym_train.recipe import Recipe

_LEAST_SIZE = 4  # so that weights trained on smaller clusters also serve the paper's
_VALIDATION_BATCH = 64

Loss = Callable[[], Tensor]  # of one minibatch, worked out when its turn comes


class ClusterCritic(nn.Module):
    """What each cluster will still earn in this TTI. A tone's reward counts for its holder.

    It reads the decoder's last layer, and what the cluster has earned so far.
    """

    def __init__(self, inputs: int, hidden: int = 16) -> None:
        super().__init__()
        self.state, self.earned = dense(inputs, hidden), dense(2, hidden)
        self.value = dense(hidden, 1, 0.1)

    def forward(self, last_layer: Tensor, earned: Tensor) -> Tensor:
        """Return [cell, play, tone, cluster]."""
        so_far = self.earned(torch.stack([0.3 * earned, (earned - 4).clamp(-1, 1)], -1))
        return 2 * self.value((self.state(last_layer) + so_far).relu_())[..., 0]


def by_cluster(actions: Tensor, rewards: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """Return each step's reward, and the earlier steps' total, as [cell, play, tone, cluster]."""
    paid = nn.functional.one_hot(actions, clusters) * rewards[..., None]
    return paid, paid.cumsum(2) - paid


def of_actions(values: Tensor, actions: Tensor) -> Tensor:
    """Pick each step's entry from [..., cluster]."""
    return values.gather(-1, actions[..., None])[..., 0]


class RawLearner(Learner):
    """Trains in rounds. Each deals cells of the run's scenario and of one from its mix."""

    network: RawScores

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        if scenario.traffic:
            raise InputError(
                "the raw recipes learn one TTI at a time, and traffic links TTIs: use the recipe "
                "ppo-traffic or ppo-tti"
            )
        self.recipe, self.num_timesteps, self._seed = recipe, 0, seed
        self._mix = mix = Mix(recipe, scenario)
        self._size = max(_LEAST_SIZE, *(s.max_cluster_size for s in mix.scenarios))
        self.network = RawScores(self._size, device_columns(scenario.has_queues), recipe.hidden)
        self.critic = ClusterCritic(self.network.narrow)
        self.trained = nn.ModuleList([self.network, self.critic])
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
        self._dealers: dict[tuple[int, str, int, int], RawCells] = {}

    @abc.abstractmethod
    def losses(self, index: int, groups: int, logger: Logger) -> list[Loss]:
        """Play `groups` groups of twins on scenario `index` of the mix; return the minibatches."""

    def remaining(self) -> float:
        """Return the share of the schedules that is left."""
        return max(1 - self.num_timesteps / self.recipe.steps, 0.0)

    def train_segment(self, steps: int, logger: Logger, on_step: Callable[[], None]) -> None:
        end, (own, *others) = self.num_timesteps + steps, self._mix.groups
        tones = [scenario.tones for scenario in self._mix.scenarios]
        while self.num_timesteps < end:
            learning_rate = self.recipe.learning_rate * self.remaining()
            losses = self.losses(0, own, logger)
            if others:
                index = 1 + int(torch.randint(len(others), ()))
                share = sum(others) * tones[0]  # as many steps, whatever its number of tones
                losses += self.losses(index, max(round(share / tones[index]), 1), logger)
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

    def deal(self, index: int, count: int, twins: int) -> tuple[RawCells, Tensor]:
        """Return new training cells and their observations, and count the steps of playing them."""
        cells, place = self._dealer(index, "train", count, twins), self.num_timesteps
        seeds = [episode_seed(Purpose.TRAINING, self._seed, place, i) for i in range(count)]
        self.num_timesteps += count * twins * cells.tones
        return cells, cells.deal(seeds)

    def minibatches(self, cells: RawCells) -> tuple[Tensor, ...]:
        """Split the cells, in a random order, into parts that twins play in `batch_size` steps."""
        parts = round(cells.count * self.recipe.twins * cells.tones / self.recipe.batch_size)
        return torch.randperm(cells.count).tensor_split(min(max(parts, 1), cells.count))

    @torch.no_grad()
    def validate(self) -> float:
        earned: list[Any] = []
        for index, count in enumerate(self._mix.validation_episodes):
            for start in range(0, count, _VALIDATION_BATCH):
                cells = self._dealer(index, "validation", min(count - start, _VALIDATION_BATCH), 1)
                observations = cells.deal(validation_seeds(cells.count, len(earned)))
                rewards, level = cells.play(self.network.decide(observations, cells.tones)[:, None])
                earned += (rewards.sum(-1) + level)[:, 0].tolist()
        return float(np.mean(earned))

    def state(self) -> Tensors:
        tensors = prefixed("trained/", self.trained.state_dict())
        for i, optimizer in enumerate(self._optimizers):
            tensors |= prefixed(f"optimizer{i}/", moments(optimizer))
        return tensors

    def restore(self, tensors: Tensors) -> None:
        self.trained.load_state_dict(under("trained/", tensors))
        for i, optimizer in enumerate(self._optimizers):
            restore_moments(optimizer, under(f"optimizer{i}/", tensors))

    def _dealer(self, index: int, split: str, count: int, twins: int) -> RawCells:
        if (key := (index, split, count, twins)) not in self._dealers:
            scenario = self._mix.scenarios[index].for_split(split)
            self._dealers[key] = RawCells(scenario, count, twins, self._size)
        return self._dealers[key]
