"""Finding an agent by its name, its run folder or its `module:name`."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nomagym import Cell, InputError
from nomagym.arrays import Ints
from nomagym.errors import unknown
from nomagym.settings import import_object, parse_overrides
from nomagym_agents.agent import Agent
from nomagym_agents.baselines.anneal import Anneal
from nomagym_agents.baselines.exact import Exact
from nomagym_agents.baselines.floor import Random, RoundRobin
from nomagym_agents.baselines.greedy import Greedy, Myopic
from nomagym_agents.baselines.queue_aware import EarliestDeadline, ProportionalFair
from nomagym_agents.baselines.search import Searched
from nomagym_agents.policies.player import from_policy

RUN_WEIGHTS = "policy.safetensors"
SHIPPED_FOLDER = Path(__file__).parent / "shipped"
SHIPPED = ("ppo", "dqn", "linear", "ppo-traffic", "ppo-raw", "imitation-raw")
BASELINES: dict[str, Callable[..., Agent]] = {
    "greedy": Greedy,
    "myopic": Myopic,
    "anneal": Anneal,
    "exact": Exact,
    "round-robin": RoundRobin,
    "random": Random,
    "edf": EarliestDeadline,
    "proportional-fair": ProportionalFair,
}
_SEARCH = "+search"


def load(name: str | os.PathLike[str], /, *, trust_pickle: bool = False, **settings: Any) -> Agent:
    """Return an agent.

    Args:
        name: a baseline, shipped weights, a run folder, a weights file, or `module:name` for a
            user's own class, object, function of a cell, or function of observations and masks.
            `+search` after any of these adds a local search.
            Settings may follow in brackets, as in `anneal[proposals=10000]`.
        trust_pickle: allow a Stable-Baselines3 zip, which can run code as it loads.
        settings: for the agent, such as `proposals` for `anneal` or `sweeps` for `+search`.
    """
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(f"name = {name!r}: expected an agent's name, or a path")
    text = os.fspath(name).strip()
    if isinstance(name, os.PathLike):
        return _from_disk(Path(text), trust_pickle, settings)
    if (match := re.fullmatch(r"(.+)\[([^][]*)\]", text)) and not Path(text).exists():
        text, settings = match[1], parse_overrides(filter(None, match[2].split(","))) | settings
    if text in BASELINES:
        return _configured(text, BASELINES[text], settings)
    if text in SHIPPED:
        return load(SHIPPED_FOLDER / f"{text}.safetensors", **settings)
    if text and Path(text).exists():
        return load(Path(text), trust_pickle=trust_pickle, **settings)
    if text.endswith(_SEARCH):
        start = load(text.removesuffix(_SEARCH), trust_pickle=trust_pickle)
        return _configured(text, lambda sweeps=Searched.SWEEPS: Searched(start, sweeps), settings)
    if re.fullmatch(r"[\w.]+:\w+", text):
        return _from_code(text, settings)
    if os.sep in text or Path(text).suffix:
        raise InputError(f"there is no run folder or weights file at {text}")
    raise unknown("agent", text, (*BASELINES, *SHIPPED, "ppo+search"))


def _configured(name: str, make: Callable[..., Any], settings: dict[str, Any]) -> Any:
    parameters = inspect.signature(make).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for setting in settings.keys() - parameters.keys():
            if not parameters:
                raise InputError(f"{name} has no settings, and was given {setting!r}")
            raise unknown(f"setting of {name}", setting, parameters)
    return make(**settings)


def _from_disk(path: Path, trust_pickle: bool, settings: dict[str, Any]) -> Agent:
    # These import torch, which the baselines do without.
    if path.suffix == ".zip" and not path.is_dir():
        if not trust_pickle:
            raise InputError(
                f"{path} is a pickle, which can run code as it loads. If you trust it, pass "
                "--trust-pickle (trust_pickle=True in Python)"
            )
        from nomagym_agents.policies.sb3_model import SB3Policy

        return _configured(str(path), functools.partial(SB3Policy, path), settings)
    if path.is_dir() and not (path := path / RUN_WEIGHTS).exists():
        raise InputError(f"{path.parent} is not a run folder: it has no {RUN_WEIGHTS}")
    from nomagym_agents.policies.learned import policy_of
    from nomagym_agents.policies.weights import load_network

    return _configured(str(path), lambda: policy_of(load_network(path)), settings)


def _from_code(spec: str, settings: dict[str, Any]) -> Agent:
    found = import_object(spec)
    if inspect.isclass(found) or (callable(found) and _needed(found) == 0):
        return as_agent(_configured(spec, found, settings), spec)
    if callable(found) and _needed(found) == 2 and not hasattr(found, "assign"):
        return from_policy(found, **settings)
    return _configured(spec, lambda: as_agent(found, spec), settings)


def _needed(function: Callable[..., Any]) -> int:
    """Return how many arguments a function needs; one, if it takes any number."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return 1
    needed = [p for p in parameters if p.default is p.empty]
    return sum(p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in needed) or min(
        len(needed), 1
    )


def as_agent(thing: Any, name: str) -> Agent:
    """Return an `Agent` for an object with `assign(cell)`, such a function, or a policy."""
    if isinstance(thing, Agent):
        return thing
    assign = getattr(thing, "assign", thing)
    if not callable(assign):
        raise InputError(f"{name} is neither a function of a cell nor has an assign(cell) method")
    return from_policy(assign) if assign is thing and _needed(thing) == 2 else _Function(assign)


class _Function(Agent):
    def __init__(self, function: Callable[[Cell], Ints]) -> None:
        self._function = function

    def assign(self, cell: Cell) -> Ints:
        return self._function(cell)
