"""Training PPO and DQN. torch loads on first use of a name that needs it."""

import importlib
from typing import TYPE_CHECKING, Any

from nomagym_train.recipe import Recipe, load_recipe

if TYPE_CHECKING:
    from nomagym_train.sb3.cluster_policy import ClusterPolicy
    from nomagym_train.training import train
    from nomagym_train.vec_env import SB3VecEnv

__all__ = ["ClusterPolicy", "Recipe", "SB3VecEnv", "load_recipe", "train"]
_MODULES = {"train": "training", "SB3VecEnv": "vec_env", "ClusterPolicy": "sb3.cluster_policy"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
