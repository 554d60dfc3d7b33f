"""Between NB-IoT's agents and `NomaNBIoT-v0`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nomagym import InputError
from nomagym.arrays import Ints
from nomagym.envs.nb_iot import checked_actions
from nomagym.errors import name_of
from nomagym.nb_iot.carriers import Carriers
from nomagym.observations.grants import STEPS, Menu
from nomagym_agents.agent import Agent
from nomagym_agents.nb_iot.agent import GrantAgent, checked_scheduler
from nomagym_agents.policies.player import Policy, begin_episodes, warn_of_ignored


class MenuFunction(GrantAgent):
    """`f(observations, masks) -> actions`, with a row for each episode of a batch."""

    def __init__(self, f: Policy, **env_options: Any) -> None:
        self._f = f
        warn_of_ignored(env_options)

    def begin(self, carriers: Carriers) -> None:
        self._menu = Menu(carriers)
        begin_episodes(self._f)

    def grants(self, carriers: Carriers, rows: Ints) -> Ints:
        menu, name = self._menu, f"the result of policy {name_of(self._f)}"
        menu.show(rows)
        actions = self._f(menu.observations.copy(), menu.masks.copy())
        chosen = carriers.undecided()
        menu.choose(rows, checked_actions(name, actions, carriers.rows.shape, menu), chosen)
        return chosen


def grant_actions(agent: Agent, env: Any) -> Iterator[int]:
    """Yield the actions that give the agent's next grant in `env`, as each is taken."""
    if (grant := checked_scheduler(agent).grant(env.carrier.view)) is None:
        yield 0
        return
    for _ in STEPS:
        if not (action := int(env._menu.actions_for(np.array([grant]))[0])):
            raise InputError(f"this agent's {grant} is not on NomaNBIoT-v0's menu")
        yield action
