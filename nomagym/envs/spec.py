"""Keeping an environment's spec plain enough for `to_json`, which Minari and others call."""

import dataclasses
import enum
import os
import sys
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from nomagym.errors import name_of
from nomagym.scenarios.scenario import Scenario


class PlainSpec:
    """Stores the spec that `gymnasium.make` gives, with its keywords as JSON values."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> Any:
        """How to make this environment again."""
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        is_spec = isinstance(spec, EnvSpec)
        self._spec = dataclasses.replace(spec, kwargs=_plain(spec.kwargs)) if is_spec else spec


def _plain(value: Any) -> Any:
    """A function that another process could not import stays as it is, and so cannot be JSON."""
    if isinstance(value, Scenario):
        value = {name: getattr(value, name) for name in sorted(value.model_fields_set)}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    if callable(value):
        module, _, name = name_of(value).partition(":")
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is value:
            return name_of(value)
    return value
