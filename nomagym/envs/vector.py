"""The native vector environments behind `gymnasium.make_vec`."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from nomagym.arrays import Bools, Floats, Floats32, checked_indices
from nomagym.cell import Cell
from nomagym.envs.batch import Batch, MakeGame, reset_needed
from nomagym.envs.games import PerTone, PerTTI
from nomagym.envs.single import ScenarioLike, tti_info
from nomagym.envs.threads import usable_cores
from nomagym.errors import InputError, unknown
from nomagym.scenario import load_scenario


class _NomaVectorEnv(VectorEnv):
    def __init__(
        self,
        make_game: MakeGame,
        num_envs: int,
        scenario: ScenarioLike,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        render_mode: None = None,
        **settings: Any,
    ) -> None:
        threads = usable_cores() if threads is None else threads
        for name, count in (("num_envs", num_envs), ("threads", threads)):
            if not isinstance(count, numbers.Integral) or count < 1:
                raise InputError(f"{name} = {count!r}: expected a whole number, at least 1")
        if render_mode is not None:
            raise InputError("to render a vector, make it with vectorization_mode='sync'")
        self.num_envs, self.scenario = num_envs, load_scenario(scenario, **settings)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)  # TorchRL reads the attribute
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self._batch = batch = Batch(self.scenario, make_game, num_envs, threads)
        self.single_observation_space = batch.game.observation_space
        self.single_action_space = batch.game.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs: list[Any] = [None] * num_envs
        self.final_masks = batch.game.masks()  # those that go with the latest `final_obs`
        self._awaiting_reset = np.zeros(num_envs, bool)
        self._observations: Floats32 | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats32, dict[str, Any]]:
        """Begin episodes. Environment i is seeded with `seed + i`, or with `seed[i]`.

        `options["reset_mask"]` resets only some, and `options["cell"]` plays that cell once.
        """
        batch = self._batch
        cell = batch.checked_cell(options, "reset_mask")
        seeds, rows = self._seeds(seed), batch.rows
        observations = batch.new_observations()
        if (mask := (options or {}).get("reset_mask")) is not None:
            if np.shape(mask) != (self.num_envs,) or np.asarray(mask).dtype != bool:
                raise InputError(f"reset_mask must be a bool array of shape ({self.num_envs},)")
            rows = rows[mask]
            if self._observations is not None:
                observations[:] = self._observations
            elif len(rows) < self.num_envs:
                raise InputError("the first reset must reset every environment")
        for row in rows.tolist():
            if seeds[row] is not None or self._rngs[row] is None:
                self._rngs[row], _ = seeding.np_random(seeds[row])
        if len(rows):
            batch.reset(rows, self._rngs, observations, cell)
        self._awaiting_reset[rows] = False
        self._observations = observations
        return observations, {}

    def step(self, actions: Any) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        batch, game, waiting = self._batch, self._batch.game, self._awaiting_reset
        if not (batch.running | waiting).all():
            raise reset_needed()
        shape = (self.num_envs, *game.action_shape)
        actions = checked_indices("actions", actions, shape, batch.board.clusters)
        observations = batch.new_observations()
        if waiting.any():
            game.rewards[waiting], game.ended[waiting] = 0, False
            if len(playing := batch.rows[~waiting]):
                batch.step(playing, actions, observations)
            batch.reset(batch.rows[waiting], self._rngs, observations)
            waiting[:] = False
        else:
            batch.step(batch.rows, actions, observations)
        terminated, truncated = batch.endings()
        info = self._info() if game.ended.any() else {}
        if info and (over := ~batch.running).any():
            if self.autoreset_mode is AutoresetMode.NEXT_STEP:
                waiting[:] = over
            elif self.autoreset_mode is AutoresetMode.SAME_STEP:
                self.final_masks = game.masks()
                info = self._final_info(info, over, observations)
                batch.reset(batch.rows[over], self._rngs, observations)
        self._observations = observations
        return observations, game.rewards.copy(), terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return each environment's `action_masks()`, stacked."""
        return self._batch.game.masks()

    def call(self, name: str) -> tuple[Bools, ...]:
        """Answer `call("action_masks")` as Gymnasium's own vector environments would."""
        if name != "action_masks":
            raise unknown("method", name, ["action_masks"])
        return tuple(self.action_masks())

    def cell(self, index: int) -> Cell | None:
        """Return the cell that one environment is scheduling, if it has one."""
        return self._batch.cell(index) if self._observations is not None else None

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_batch"):  # Gymnasium also closes one whose settings were refused
            self._batch.threads.close()

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, numbers.Integral):
            return range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"there are {len(seed)} seeds for {self.num_envs} environments")
        return [None if one is None else int(one) for one in seed]

    def _info(self) -> dict[str, Any]:
        totals = self._batch.game.totals
        names = ("sum_rate_bps", "missed_urllc", "missed_mmtc", "jain_index")
        return _masked(tti_info(*(totals[name] for name in names)), self._batch.game.ended)

    def _final_info(self, info: dict[str, Any], over: Bools, last: Floats32) -> dict[str, Any]:
        """Move what belongs to ended episodes under `final_obs` and `final_info`."""
        values = {name: value for name, value in info.items() if not name.startswith("_")}
        final_obs = np.full(self.num_envs, None, object)
        for row, observation in zip(np.flatnonzero(over), last[over], strict=True):
            final_obs[row] = observation
        going_on = self._batch.game.ended & ~over
        return (_masked(values, going_on) if going_on.any() else {}) | {
            "final_obs": final_obs,
            "_final_obs": over.copy(),
            "final_info": _masked(values, over),
            "_final_info": over.copy(),
        }


def _masked(values: dict[str, Any], mask: Bools) -> dict[str, Any]:
    """Return `values` in Gymnasium's form, where `_name` tells which environments have `name`."""
    info = {name: value * mask for name, value in values.items()}
    return info | {f"_{name}": mask.copy() for name in values}


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    spelt = "".join(filter(str.isalpha, str(getattr(mode, "value", mode)))).lower()
    for known in AutoresetMode:
        if known.value.lower() == spelt:
            return known
    raise unknown("autoreset_mode", mode, (known.value for known in AutoresetMode))


class NomaUplinkVectorEnv(_NomaVectorEnv):
    """`num_envs` of `NomaUplinkEnv`, with its keywords, `autoreset_mode` and `threads`."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        *,
        observation: str = "features",
        sparse: bool = False,
        **keywords: Any,
    ) -> None:
        game = functools.partial(PerTone, observation=observation, sparse=sparse)
        super().__init__(game, num_envs, scenario, **keywords)


class NomaUplinkTTIVectorEnv(_NomaVectorEnv):
    """`num_envs` of `NomaUplinkTTIEnv`, with its keywords, `autoreset_mode` and `threads`."""

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = "paper", **keywords: Any
    ) -> None:
        super().__init__(PerTTI, num_envs, scenario, **keywords)
