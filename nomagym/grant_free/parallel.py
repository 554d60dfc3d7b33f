"""The game as a PettingZoo environment."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from nomagym.arrays import Floats32, shape_of
from nomagym.errors import InputError
from nomagym.grant_free.game import Game
from nomagym.observations.scaling import BOUND
from nomagym.rendering.packets import PacketViewer, Sent
from nomagym.rendering.viewer import FRAMES_PER_S, RENDER_MODES, check_render_mode
from nomagym.scenarios.scenario import Scenario, ScenarioLike
from nomagym.traffic.ledger import Ledger

ByAgent = dict[str, Any]


class GrantFreeEnv(ParallelEnv[str, Any, int]):
    """One episode of `vector_env`, with an agent for each device: `device_0`, `device_1`, ...

    Observation: {"observation": float32 [tones + 7], "action_mask": int8 [actions]}.
    Action: Discrete: 0 for silence, or else 1 + tone x levels + level.
    Reward and ending: as in `vector_env`. Every agent stays to the end; one with no data is masked.
    Info: `delivered` and `lost` packets, and `power_mw`, in this TTI.
    """

    metadata: ClassVar[dict[str, Any]] = {
        "name": "nomagym_grant_free_v0",
        "render_modes": RENDER_MODES,
        "render_fps": FRAMES_PER_S,
    }

    def __init__(
        self,
        scenario: ScenarioLike = "grant-free",
        *,
        shared_reward: bool = False,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        check_render_mode(render_mode)
        self._game = game = Game(1, scenario, shared_reward=shared_reward, **settings)
        self.render_mode, self._viewer = render_mode, PacketViewer()
        self._sent: Sent | None = None
        self.possible_agents = [f"device_{i}" for i in range(game.scenario.devices)]
        self.agents: list[str] = []
        count, size = game.single_action_space.n, game.single_observation_space.shape[0]
        self.action_spaces = {agent: spaces.Discrete(count) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: spaces.Dict(
                observation=spaces.Box(-BOUND, BOUND, (size,)),
                action_mask=spaces.Box(0, 1, (int(count),), np.int8),
            )
            for agent in self.possible_agents
        }
        state_size = game.scenario.devices * (size + 1 + game.scenario.queue_packets)
        self.state_space = spaces.Box(-BOUND, BOUND, (state_size,))

    @property
    def scenario(self) -> Scenario:
        """The settings. For others, make a new environment."""
        return self._game.scenario

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Begin an episode. There are no options, and PettingZoo asks that any be put up with."""
        observations, _ = self._game.reset(seed=[seed])
        self.agents, self._sent = list(self.possible_agents), None
        infos = {agent: {"delivered": 0, "lost": 0, "power_mw": 0.0} for agent in self.agents}
        return self._observed(observations), infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        game, agents = self._game, self.agents
        if not agents:
            raise ResetNeeded("call reset() before step(): no episode is running")
        chosen, threshold, waiting = self._listed(actions), game.threshold[0], game.packets[0] > 0
        observations, rewards, _, truncated, info = game.step([chosen])
        outcome = game.tone[0], game.received[0], threshold, game.decoded[0], game.urllc, waiting
        self._sent = Sent(game.scenario.tones, *outcome, int(info["lost"].sum()))
        rows = zip(*(values[0].tolist() for values in info.values()), strict=True)
        infos = [dict(zip(info, row, strict=True)) for row in rows]
        self.agents = [] if truncated[0] else agents
        return (
            self._observed(observations),
            dict(zip(agents, rewards[0].tolist(), strict=True)),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, bool(truncated[0])),
            dict(zip(agents, infos, strict=True)),
        )

    def state(self) -> Floats32:
        """Return everything about every device, as `vector_env` does, in one flat array."""
        return self._game.state().ravel()

    def ledger(self, *, urllc: bool) -> Ledger:
        """Return the account so far of the URLLC or the mMTC devices' packets."""
        return self._game.ledger(urllc=urllc)

    def render(self) -> Any:
        """Show the packets of the last step."""
        if self.render_mode is None:
            return None
        return self._viewer.render(self.render_mode, self._sent or "no TTI has been played")

    def close(self) -> None:
        self._viewer.close()

    def _listed(self, actions: Mapping[str, Any]) -> list[Any]:
        if not isinstance(actions, Mapping):
            raise InputError(f"actions is a {type(actions).__name__}; expected one for each agent")
        for agent in actions.keys() - self.action_spaces.keys():
            raise InputError(f"there is no agent {agent!r}; they are device_0 to {self.agents[-1]}")
        for agent in self.agents:
            if agent not in actions:
                raise InputError(f"actions has none for {agent}; give 0 for silence")
            action = actions[agent]
            if shape_of(f"{agent}'s action", action) or np.asarray(action).dtype.kind not in "iu":
                raise InputError(f"{agent}'s action is {action!r}; expected one whole number")
        return [int(actions[agent]) for agent in self.agents]

    def _observed(self, observations: Floats32) -> ByAgent:
        if self.render_mode == "human":
            self.render()
        masks = self._game.action_masks()[0].astype(np.int8)
        rows = zip(self.possible_agents, observations[0], masks, strict=True)
        return {agent: {"observation": row, "action_mask": mask} for agent, row, mask in rows}
