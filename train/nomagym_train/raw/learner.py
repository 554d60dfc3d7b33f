"""What the raw algorithms share: the network, its critic and the cells."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nomagym import Scenario
from nomagym.observations.raw import device_columns
from nomagym_agents.policies.networks import dense
from nomagym_agents.policies.raw_network import RawScores
from nomagym_train.learner import validation_seeds
from nomagym_train.raw.cells import RawCells
from nomagym_train.recipe import Recipe
from nomagym_train.rounds import VALIDATION_BATCH, RoundLearner

_LEAST_SIZE = 4  # so that weights trained on smaller clusters also serve the paper's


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


class RawLearner(RoundLearner):
    """Trains the raw network, whose steps are the tones."""

    network: RawScores

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        super().__init__(recipe, scenario, seed)
        self._size = max(_LEAST_SIZE, *(s.max_cluster_size for s in self._mix.scenarios))
        self.network = RawScores(self._size, device_columns(scenario.has_queues), recipe.hidden)
        self.critic = ClusterCritic(self.network.narrow)
        self.optimise(self.network, self.critic)
        self._dealers: dict[tuple[int, str, int, int], RawCells] = {}

    def steps_of(self, scenario: Scenario) -> int:
        return scenario.tones

    def deal(self, index: int, count: int, twins: int) -> tuple[RawCells, Tensor]:
        """Return new training cells and their observations."""
        cells = self._dealer(index, "train", count, twins)
        return cells, cells.deal(self.seeds(count, count * twins * cells.tones))

    @torch.no_grad()
    def validate(self) -> float:
        earned: list[Any] = []
        for index, count in enumerate(self._mix.validation_episodes):
            for start in range(0, count, VALIDATION_BATCH):
                cells = self._dealer(index, "validation", min(count - start, VALIDATION_BATCH), 1)
                observations = cells.deal(validation_seeds(cells.count, len(earned)))
                rewards, level = cells.play(self.network.decide(observations, cells.tones)[:, None])
                earned += (rewards.sum(-1) + level)[:, 0].tolist()
        return float(np.mean(earned))

    def _dealer(self, index: int, split: str, count: int, twins: int) -> RawCells:
        if (key := (index, split, count, twins)) not in self._dealers:
            scenario = self._mix.scenarios[index].for_split(split)
            self._dealers[key] = RawCells(scenario, count, twins, self._size)
        return self._dealers[key]
