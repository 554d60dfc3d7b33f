"""The agent that plays a `DeviceScores` on every device."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from nomagym import InputError, Scenario
from nomagym.arrays import Floats32, Ints
from nomagym.observations.device import split
from nomagym_agents.grant_free.agent import AccessAgent
from nomagym_agents.policies.device_network import DeviceScores

if TYPE_CHECKING:
    from nomagym.grant_free.game import Game


class DevicePolicy(AccessAgent):
    """Each device takes its best-scored action. One whose tones all look alike draws by the softmax
    of its scores, as in training; or else two that collided would do so again."""

    def __init__(self, network: DeviceScores) -> None:
        self.network = network

    def check_levels(self, scenario: Scenario) -> None:
        """Refuse power levels other than the network's."""
        if list(scenario.power_levels_db) != self.network.levels_db:
            raise InputError(
                f"this policy was trained with power_levels_db = {self.network.levels_db}, not "
                f"{list(scenario.power_levels_db)}; train one for these"
            )

    @torch.inference_mode()
    def act(self, game: "Game", observations: Floats32) -> Ints:
        self.check_levels(game.scenario)
        active, (dice,) = game.packets > 0, self.dice(game, 1)
        scores = self.network(torch.from_numpy(observations[active]))
        below, (snr_db, _) = scores.softmax(-1).cumsum(-1).numpy(), split(observations[active])
        drawn = (below < dice[active, None] * below[:, -1:]).sum(axis=1)
        actions = np.zeros(active.shape, np.int64)
        actions[active] = np.where(np.ptp(snr_db, axis=1) == 0, drawn, scores.numpy().argmax(-1))
        return actions
