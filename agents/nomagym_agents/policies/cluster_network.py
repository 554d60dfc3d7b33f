"""The network behind `ppo` and `dqn`, as one torch module for any RL library."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from nomagym import InputError
from nomagym.arrays import whole
from nomagym.errors import unknown
from nomagym.observations.lookahead.features import row_width
from nomagym_agents.policies.networks import ClusterScores, ClusterValue, Rows, dueling

OUTPUTS = ("logits", "value", "q")


class ClusterNetwork(nn.Module):
    """Reads `NomaUplink-v0`'s default observation, with the same weights for every cluster.

    So it learns from all clusters at once, and afterwards serves any number of them. Untrained, it
    chooses nearly as `myopic` does.

    Args:
        observation_space: that of one environment, without a mask wrapper.
        action_space: that of one environment.
        output: "logits" for an actor and "q" for DQN give [..., cluster], with empty clusters
            masked already. "value", for a critic, gives [..., 1].
        hidden: the width of the layers.
    """

    def __init__(
        self, observation_space: Any, action_space: Any, output: str = "logits", hidden: int = 32
    ) -> None:
        super().__init__()
        if not isinstance(output, str) or output not in OUTPUTS:
            raise unknown("output", output, OUTPUTS)
        self.width, self._output = _row_width(observation_space, action_space), output
        if not 1 <= whole("hidden", hidden) <= 4096:
            raise InputError(f"hidden = {hidden}: expected 1 to 4,096")
        if output != "value":
            self.scores = ClusterScores(self.width, hidden)
        if output != "logits":
            self.value = ClusterValue(self.width, hidden)

    def forward(self, observations: Any) -> Tensor:
        """Map [..., clusters x features], as a tensor or a NumPy array."""
        observations = torch.as_tensor(observations, dtype=torch.float32)
        *batch, size = observations.shape or (0,)
        if not size or size % self.width:
            raise InputError(
                f"observations have shape {tuple(observations.shape)}; expected {self.width} "
                "features for each cluster along the last axis"
            )
        rows = Rows.of(observations.reshape(-1, size), self.width)
        if self._output == "value":
            outputs = self.value(rows)
        elif self._output == "q":
            outputs = dueling(self.scores, self.value, rows)
        else:
            outputs = rows.table(self.scores.of_rows(rows))
        return outputs.reshape(*batch, outputs.shape[-1])


def _row_width(observations: Any, actions: Any) -> int:
    if isinstance(observations, spaces.Box) and isinstance(actions, spaces.Discrete):
        for width in map(row_width, (False, True)):
            if observations.shape == (actions.n * width,):
                return width
    raise InputError(
        "ClusterNetwork takes the spaces of one NomaUplink-v0 with its default observation and no "
        f"mask wrapper, not {observations} and {actions}"
    )
