"""nomagym's vector environments as one Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from nomagym import InputError
from nomagym.arrays import Bools, Floats32
from nomagym.kernels.features import BOUND


class SB3VecEnv(VecEnv):
    """Adapts environments from `make_vec(..., autoreset_mode="SameStep")`.

    Several per-tone ones may be given. They stand side by side, padded with empty clusters.
    """

    def __init__(self, *envs: Any) -> None:
        if not envs or any(env.metadata["autoreset_mode"].value != "SameStep" for env in envs):
            raise InputError("SB3VecEnv takes vector environments with autoreset_mode='SameStep'")
        self.envs = envs
        ends = np.cumsum([env.num_envs for env in envs]).tolist()
        self.blocks = [slice(end - env.num_envs, end) for env, end in zip(envs, ends, strict=True)]
        widest = max(envs, key=lambda env: env.single_observation_space.shape)
        box = spaces.Box(-BOUND, BOUND, widest.single_observation_space.shape, np.float32)
        self._size = box.shape[0]
        super().__init__(ends[-1], box, widest.single_action_space)

    def seed_each(self, seeds: Sequence[int]) -> None:
        """Give each environment its own seed for the next `reset`."""
        self._seeds = list(seeds)

    def reset(self) -> Floats32:
        pairs = zip(self.envs, self.blocks, strict=True)
        observations = [env.reset(seed=self._seeds[block])[0] for env, block in pairs]
        self._reset_seeds()
        return self._joined(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = np.asarray(actions)

    def step_wait(self) -> VecEnvStepReturn:
        pairs = zip(self.envs, self.blocks, strict=True)
        steps = [env.step(self._actions[block]) for env, block in pairs]
        observations, rewards, terminated, truncated, vector_infos = zip(*steps, strict=True)
        cut = np.concatenate(truncated)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for block, info in zip(self.blocks, vector_infos, strict=True):
            _scatter(info, infos[block])
            _scatter(info.get("final_info", {}), infos[block])
            for i in np.flatnonzero(info.get("_final_obs", ())):
                last = self._joined([info["final_obs"][i][None]])[0]
                infos[block.start + i]["terminal_observation"] = last
                infos[block.start + i]["TimeLimit.truncated"] = bool(cut[block.start + i])
        dones = np.concatenate(terminated) | cut
        return self._joined(observations), np.concatenate(rewards, dtype=np.float32), dones, infos

    def action_masks(self) -> Bools:
        """Return every environment's mask."""
        masks = [env.unwrapped.action_masks() for env in self.envs]
        return _padded(masks, max(mask.shape[1] for mask in masks))

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._owner(i), attr_name) for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name!r}: these environments are fixed when made")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"these environments offer action_masks, not {method_name!r}")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _owner(self, index: int) -> Any:
        pairs = zip(self.envs, self.blocks, strict=True)
        return next(env.unwrapped for env, block in pairs if index < block.stop)

    def _joined(self, observations: Sequence[Floats32]) -> Floats32:
        return _padded(observations, self._size)


def _padded(parts: Sequence[np.ndarray], width: int) -> np.ndarray:
    if len(parts) == 1 and parts[0].shape[1] == width:
        return parts[0]
    joined, start = np.zeros((sum(map(len, parts)), width), parts[0].dtype), 0
    for part in parts:
        joined[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return joined


def _scatter(info: dict[str, Any], infos: list[dict[str, Any]]) -> None:
    """Copy Gymnasium's arrays of values into one dictionary for each environment."""
    for name, values in info.items():
        if not name.startswith(("_", "final_")):
            rows = np.flatnonzero(info[f"_{name}"])
            for i, value in zip(rows.tolist(), values[rows].tolist(), strict=True):
                infos[i][name] = value
