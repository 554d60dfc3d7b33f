"""Wrappers that put the action mask in the observation, where some libraries look for it.

Each takes a single environment or a native vector. sb3-contrib calls `action_masks()` itself.
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from nomagym.errors import InputError

__all__ = ["for_gymnasium", "for_rllib", "for_tianshou", "for_torchrl"]


def for_rllib(env: Any) -> Any:
    """Observe `{"observations", "action_mask"}`, with a flat float32 mask."""
    box = spaces.Box(0, 1, (int(np.prod(_mask_shape(env))),), np.float32)
    return _wrap(env, "observations", "action_mask", box)


def for_tianshou(env: Any) -> Any:
    """Observe `{"obs", "mask"}`, with a bool mask."""
    return _wrap(env, "obs", "mask", _bools(env))


def for_torchrl(env: Any) -> Any:
    """Observe `{"observation", "action_mask"}`, with a bool mask: [tones, clusters] per TTI."""
    return _wrap(env, "observation", "action_mask", _bools(env), _TorchRLVector)


def for_gymnasium(env: Any) -> Any:
    """Observe `{"observation", "action_mask"}`, with the mask that `action_space.sample` takes."""
    *tones, clusters = _mask_shape(env)
    one = spaces.MultiBinary(clusters)
    return _wrap(
        env, "observation", "action_mask", spaces.Tuple([one] * tones[0]) if tones else one
    )


def _mask_shape(env: Any) -> tuple[int, ...]:
    space: Any = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
    return (len(space.nvec), int(space.nvec[0])) if space.shape else (int(space.n),)


def _bools(env: Any) -> spaces.Space[Any]:
    dtype: Any = np.bool_
    return spaces.Box(0, 1, _mask_shape(env), dtype)


def _wrap(
    env: Any, key: str, mask_key: str, mask_space: spaces.Space[Any], vector: Any = None
) -> Any:
    wrapper = (vector or _MaskedVector) if isinstance(env, VectorEnv) else _Masked
    return wrapper(env, key, mask_key, mask_space)


def _shaped(mask: np.ndarray, space: Any) -> Any:
    """Give `action_masks()`, of one environment or of several, the form of `space`."""
    if isinstance(space, spaces.Tuple):
        return tuple(np.split(mask.astype(np.int8), len(space), axis=-1))
    return mask.reshape(*mask.shape[:-1], *space.shape).astype(space.dtype)


class _Masked(gymnasium.ObservationWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    def __init__(self, env: Any, key: str, mask_key: str, mask_space: spaces.Space[Any]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, key=key, mask_key=mask_key, mask_space=mask_space
        )
        super().__init__(env)
        self._key, self._mask_key, self._mask_space = key, mask_key, mask_space
        self.observation_space = spaces.Dict({key: env.observation_space, mask_key: mask_space})

    def action_masks(self) -> np.ndarray:
        return self.env.get_wrapper_attr("action_masks")()

    def observation(self, observation: Any) -> dict[str, Any]:
        return {
            self._key: observation,
            self._mask_key: _shaped(self.action_masks(), self._mask_space),
        }


class _MaskedVector(VectorWrapper):
    def __init__(self, env: Any, key: str, mask_key: str, mask_space: spaces.Space[Any]) -> None:
        super().__init__(env)
        self._key, self._mask_key, self._mask_space = key, mask_key, mask_space
        self._native = env.unwrapped
        if not hasattr(self._native, "action_masks"):
            raise InputError("wrap each environment of this vector, with make_vec's `wrappers`")
        self.autoreset_mode = env.metadata["autoreset_mode"]
        parts = {key: env.single_observation_space, mask_key: mask_space}
        self.single_observation_space = spaces.Dict(parts)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def action_masks(self) -> np.ndarray:
        return self._native.action_masks()

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(**keywords)
        return self._with(observations, self.action_masks()), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            self._mask_final(info)
        return self._with(observations, self.action_masks()), rewards, terminated, truncated, info

    def _mask_final(self, info: dict[str, Any]) -> None:
        for row in np.flatnonzero(info["_final_obs"]):
            info["final_obs"][row] = self._with(
                info["final_obs"][row], self._native.final_masks[row]
            )

    def _with(self, observation: Any, mask: np.ndarray) -> dict[str, Any]:
        return {self._key: observation, self._mask_key: _shaped(mask, self._mask_space)}


class _TorchRLVector(_MaskedVector):
    """TorchRL fails on a dictionary in `final_obs`, and looks for its parts in `final_info`."""

    def _mask_final(self, info: dict[str, Any]) -> None:
        over, last = (
            info.pop("_final_obs"),
            np.zeros(self.env.observation_space.shape or (), np.float32),
        )
        last[over] = np.stack(info.pop("final_obs")[over])
        info["final_info"] |= self._with(last, self._native.final_masks)
