"""The network that scores a menu's actions."""

from typing import Self

import torch
from torch import Tensor, nn

from nomagym.observations.grants import CELL, DEVICE, HEADER, ROW, STEPS, TRANSMISSION
from nomagym_agents.policies.networks import MASKED, Facts, Network, dense


class _Step(nn.Module):
    """Scores each row by itself, beside a summary of the header."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.header = nn.Sequential(dense(HEADER, hidden), nn.ReLU(), dense(hidden, hidden, 0.5))
        self.row = dense(ROW, hidden)
        self.score = nn.Sequential(dense(hidden, hidden), nn.ReLU(True), dense(hidden, 1, 0.1))

    def forward(self, headers: Tensor, rows: Tensor, owner: Tensor) -> Tensor:
        joined = self.row(rows) + self.header(headers).index_select(0, owner)
        return self.score(joined.relu_())[:, 0]


class MenuScores(Network):
    """A small network for each of who, where and how. It fits a menu of any length."""

    kind = "nb-iot"

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.hidden, self.steps = hidden, nn.ModuleList(_Step(hidden) for _ in STEPS)

    def facts(self) -> Facts:
        columns = {"cell": list(CELL), "device": list(DEVICE), "transmission": list(TRANSMISSION)}
        return {"kind": self.kind, "hidden": self.hidden} | columns

    @classmethod
    def blank(cls, facts: Facts) -> Self:
        return cls(facts["hidden"])

    def best(self, observations: Tensor) -> Tensor:
        """Return the likeliest action; but wait only if that is likelier than all others together,
        as many places are nearly alike and share their chance."""
        scores = self(observations)
        waits = scores[:, 0] > scores[:, 1:].logsumexp(-1)
        return torch.where(waits, 0, 1 + scores[:, 1:].argmax(-1))

    def forward(self, observations: Tensor) -> Tensor:
        """Return [observation, action], with `MASKED` for what is not on the menu."""
        actions = (int(observations.shape[1]) - HEADER) // ROW
        table = observations[:, HEADER:].reshape(-1, actions, ROW)
        allowed = table[:, :, 0] != 0
        scores = torch.full_like(table[:, :, 0], MASKED).reshape(-1)
        for step, network in enumerate(self.steps):
            at_step = observations[:, step].nonzero()[:, 0]
            owner, action = allowed.index_select(0, at_step).nonzero().unbind(1)
            among = at_step.index_select(0, owner)
            found = network(observations[:, :HEADER][at_step], table[among, action], owner)
            scores = scores.index_copy(0, among * actions + action, found)
        return scores.view(-1, actions)
