"""The agent that plays a `MenuScores`."""

import torch

from nomagym import Scenario
from nomagym.arrays import Bools, Floats32, Ints
from nomagym.model.grants import tone_sets
from nomagym.observations.grants import HEADER, ROW, menu_length
from nomagym_agents.nb_iot.environment import MenuFunction
from nomagym_agents.nb_iot.network import MenuScores
from nomagym_agents.policies.trained import Graph, Trained


class MenuPolicy(MenuFunction, Trained):
    """Takes the network's best action at each step."""

    network: MenuScores

    def __init__(self, network: MenuScores) -> None:
        super().__init__(self._best)
        self.network = network

    def graph(self, scenario: Scenario) -> Graph:
        actions = menu_length(len(tone_sets(scenario.tone_hz)))
        return Graph(self.network, "NomaNBIoT-v0", HEADER + actions * ROW, self.network.best)

    @torch.inference_mode()
    def _best(self, observations: Floats32, masks: Bools) -> Ints:
        return self.network.best(torch.from_numpy(observations)).numpy()


POLICIES = {MenuScores: MenuPolicy}
