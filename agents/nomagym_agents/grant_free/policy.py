"""The agent that plays a `DeviceScores` on every device."""

from typing import TYPE_CHECKING

import numpy as np
import torch

import nomagym
from nomagym import InputError, Scenario
from nomagym.arrays import Floats32, Ints
from nomagym.errors import warn
from nomagym.observations.device import COLUMNS, split
from nomagym_agents.grant_free.agent import DeviceAgent
from nomagym_agents.grant_free.memory import Memory
from nomagym_agents.grant_free.network import DeviceScores, OwnDeviceScores
from nomagym_agents.policies.trained import Graph, Trained

if TYPE_CHECKING:
    from nomagym.grant_free.game import Game


class DevicePolicy(DeviceAgent, Trained):
    """A device with a memory draws its action by the softmax of its scores, as in training.

    One without takes its best-scored action, unless its tones all look alike; or else two that
    collided would do so again.
    """

    network: DeviceScores | OwnDeviceScores
    _memory: Memory
    _actions: Ints  # of the TTI before

    def __init__(self, network: DeviceScores | OwnDeviceScores) -> None:
        self.network, self._next = network, (0, 0)

    def graph(self, scenario: Scenario) -> Graph:
        self._check_levels(scenario)
        snr_db, _ = split(nomagym.grant_free.vector_env(1, scenario).reset(seed=0)[0])
        if self.network.memory:
            warn(
                "this policy remembers its results and draws its actions. An ONNX file does "
                "neither: it always acts as in an episode's first TTI, and so earns less"
            )
        elif (np.ptp(snr_db, axis=-1) == 0).any():
            warn(
                "a device's tones all look alike in this scenario. The policy then draws its "
                "action, but an ONNX file always takes the best-scored one, and so earns less"
            )
        network = self.network.for_tones(scenario.tones)
        return Graph(network, "grant-free", scenario.tones + len(COLUMNS))

    def _check_levels(self, scenario: Scenario) -> None:
        if list(scenario.power_levels_db) != self.network.levels_db:
            raise InputError(
                f"this policy was trained with power_levels_db = {self.network.levels_db}, not "
                f"{list(scenario.power_levels_db)}; train one for these"
            )

    @torch.inference_mode()
    def act(self, game: "Game", observations: Floats32) -> Ints:
        self._check_levels(game.scenario)
        self.network = self.network.for_tones(game.scenario.tones)
        active, (uniform,) = np.flatnonzero(game.packets), self.uniforms(game, 1)
        seen = observations.reshape(-1, observations.shape[-1])[active]
        inputs = (
            [seen, self._remembered(game, observations).of(active)]
            if self.network.memory
            else [seen]
        )
        self._actions = np.zeros(game.packets.shape, np.int64)
        if len(active):
            scores = self.network(*map(torch.from_numpy, inputs))
            below = scores.softmax(-1).cumsum(-1).numpy()
            drawn = (below < uniform.reshape(-1, 1)[active] * below[:, -1:]).sum(axis=1)
            draws = self.network.memory | (np.ptp(split(seen)[0], axis=1) == 0)
            self._actions.flat[active] = np.where(draws, drawn, scores.numpy().argmax(-1))
        return self._actions.copy()

    def _remembered(self, game: "Game", observations: Floats32) -> Memory:
        """Begin again with each episode, or if this agent did not play the TTI before."""
        if self._next == (id(game), game.tti):
            self._memory.update(self._actions, observations)
        else:
            self._memory = Memory(observations, self.network.levels_db)
        self._next = id(game), game.tti + 1
        return self._memory


POLICIES = {DeviceScores: DevicePolicy, OwnDeviceScores: DevicePolicy}
