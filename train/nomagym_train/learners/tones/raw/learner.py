"""What the raw algorithms share: the network, its critic and the cells."""

import torch
from torch import Tensor, nn

from nomagym import Scenario
from nomagym.observations.raw import device_columns
from nomagym_agents.policies.networks import dense
from nomagym_agents.tones.raw_network import RawScores
from nomagym_train.learners.tones.raw.cells import RawCells
from nomagym_train.learners.torch_learner import CellLearner
from nomagym_train.recipe import Recipe

_LEAST_SIZE = 4  # so that weights trained on smaller clusters also serve the paper's
_STAKES = 4  # about those of a cluster of the paper's


class ClusterCritic(nn.Module):
    """What each cluster will still earn in this TTI. A tone's reward counts for its holder.

    It reads the decoder's last layer, and what the cluster has earned so far. Once that nears its
    `stakes`, the penalties that it began with, it has no misses left.
    """

    def __init__(self, inputs: int, hidden: int = 16) -> None:
        super().__init__()
        self.state, self.earned = dense(inputs, hidden), dense(2, hidden)
        self.value = dense(hidden, 1, 0.1)

    def forward(
        self, last_layer: Tensor, earned: Tensor, stakes: Tensor | float = _STAKES
    ) -> Tensor:
        """Return [cell, play, tone, cluster]."""
        so_far = self.earned(torch.stack([0.3 * earned, (earned - stakes).clamp(-1, 1)], -1))
        return 2 * self.value((self.state(last_layer) + so_far).relu_())[..., 0]


def by_cluster(actions: Tensor, rewards: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """Return each step's reward, and the earlier steps' total, as [cell, play, tone, cluster]."""
    paid = nn.functional.one_hot(actions, clusters) * rewards[..., None]
    return paid, paid.cumsum(2) - paid


class RawLearner(CellLearner):
    """Trains the raw network, whose steps are the tones."""

    network: RawScores

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        super().__init__(recipe, scenario, seed)
        size = max(_LEAST_SIZE, *(s.max_cluster_size for s in self._mix.extremes))
        columns = device_columns(scenario.has_queues)
        self.network = RawScores(size, columns, recipe.hidden, recipe.relative)
        self.critic = ClusterCritic(self.network.narrow)
        self.optimise(self.network, self.critic)

    def steps_of(self, scenario: Scenario) -> int:
        return scenario.tones

    def new_batch(self, scenario: Scenario, count: int, twins: int) -> RawCells:
        return RawCells(scenario, count, twins, self.network.size)

    def best_rewards(self, cells: RawCells, observations: Tensor) -> Tensor:
        rewards, level = cells.play(self.network.decide(observations, cells.tones)[:, None])
        return (rewards.sum(-1) + level)[:, 0]
