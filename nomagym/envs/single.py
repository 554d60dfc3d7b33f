"""`NomaUplink-v0` and `NomaUplinkTTI-v0`."""

import functools
import os
from typing import Any, ClassVar

import gymnasium
import numpy as np

from nomagym.arrays import Bools, Floats32, checked_indices
from nomagym.cell import Cell
from nomagym.envs.batch import Batch, MakeGame, reset_needed
from nomagym.envs.games import PerTone, PerTTI
from nomagym.errors import unknown
from nomagym.rendering.viewer import FRAMES_PER_S, Viewer
from nomagym.scenario import Scenario, load_scenario

ScenarioLike = str | os.PathLike[str] | Scenario
RENDER_MODES = ["rgb_array", "human", "ansi"]


class _NomaEnv(gymnasium.Env[Any, Any]):
    metadata: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "render_modes": RENDER_MODES,
        "render_fps": FRAMES_PER_S,
    }

    def __init__(self, scenario: Scenario, make_game: MakeGame, render_mode: str | None) -> None:
        if render_mode not in (None, *RENDER_MODES):
            raise unknown("render_mode", render_mode, RENDER_MODES)
        self.scenario, self.render_mode = scenario, render_mode
        self._batch = Batch(scenario, make_game, 1)
        self._actions = np.zeros((1, *self._batch.game.action_shape), np.int64)
        self._viewer = Viewer(render_mode) if render_mode else None
        self._started = False
        self.observation_space = self._batch.game.observation_space
        self.action_space = self._batch.game.action_space

    @property
    def cell(self) -> Cell | None:
        """The cell being scheduled; None before `reset`, and in a TTI with no data."""
        return self._batch.cell(0) if self._started else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Begin an episode. `options={"cell": cell}` plays that cell by this scenario's rules."""
        batch = self._batch
        cell = batch.checked_cell(options)
        super().reset(seed=seed)
        observations = batch.new_observations()
        batch.reset(batch.rows, [self.np_random], observations, cell)
        self._started = True
        if self._viewer:
            self._viewer.begin(self.cell)
        return observations[0], {}

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        batch, game = self._batch, self._batch.game
        if not batch.running[0]:
            raise reset_needed()
        clusters = batch.board.clusters
        if type(action) not in (int, np.int64) or game.action_shape or not 0 <= action < clusters:
            action = checked_indices("action", action, game.action_shape, clusters)
        self._actions[0] = action
        if self._viewer and self._viewer.finished:
            self._viewer.begin(self.cell)
        observations = batch.new_observations()
        batch.step(batch.rows, self._actions, observations)
        if self._viewer:
            self._viewer.assign(self._actions[0], finished=bool(game.ended[0]))
        if not game.ended[0]:
            return observations[0], game.rewards.item(), False, False, {}
        _, sum_rate_bps, urllc, mmtc, jain_index = game.totals.item()
        info = tti_info(sum_rate_bps, urllc, mmtc, jain_index)
        over = not batch.running[0]
        truncated = over and bool(batch.board.head["endless"][0])
        return observations[0], game.rewards.item(), over and not truncated, truncated, info

    def action_masks(self) -> Bools:
        """Return which clusters have members; per TTI, repeated for each tone in one flat array."""
        return self._batch.game.masks()[0]

    def render(self) -> Any:
        """Show the TTI that the last step belonged to."""
        return self._viewer.render() if self._viewer else None

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()


def tti_info(sum_rate_bps: Any, missed_urllc: Any, missed_mmtc: Any, jain_index: Any) -> Any:
    """Return the `info` of a step that ends a TTI, from numbers or from arrays of them."""
    return {
        "sum_rate_bps": sum_rate_bps,
        "missed_urllc": missed_urllc,
        "missed_mmtc": missed_mmtc,
        "cost": 1.0 * (missed_urllc + missed_mmtc),
        "jain_index": jain_index,
    }


class NomaUplinkEnv(_NomaEnv):
    """One step gives the next tone to a cluster.

    Observation: float32 [clusters x features], a row for each cluster. `observation="full"`
        appends the per-TTI observation and each tone's holder.
    Action: Discrete(clusters). A masked action wastes the tone.
    Reward: the change in the TTI's reward; its first step also carries the starting level. With
        `sparse=True`, the TTI's whole reward on its last step.
    Ending: terminated after `ttis` TTIs; with traffic, truncated.

    Other keywords override the scenario's settings.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        *,
        observation: str = "features",
        sparse: bool = False,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        game = functools.partial(PerTone, observation=observation, sparse=sparse)
        super().__init__(load_scenario(scenario, **settings), game, render_mode)


class NomaUplinkTTIEnv(_NomaEnv):
    """One step assigns every tone.

    Observation: float32 [clusters x K x (tones + columns) + 1]: each device's SNRs, type and
        target, in cluster and decoding order; then the time left.
    Action: MultiDiscrete([clusters] * tones). A masked action wastes its tone.
    Reward: the sum rate in bit/s/Hz, minus the penalties.
    Ending: terminated after `ttis` TTIs; with traffic, truncated.

    Other keywords override the scenario's settings.
    """

    def __init__(
        self, scenario: ScenarioLike = "paper", *, render_mode: str | None = None, **settings: Any
    ) -> None:
        super().__init__(load_scenario(scenario, **settings), PerTTI, render_mode)
