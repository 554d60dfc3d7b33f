"""Finding an agent by its name, its run folder or its `module:name`."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nomagym import InputError
from nomagym.errors import unknown
from nomagym.model.clustering import CLUSTERINGS
from nomagym.settings import import_object, parse_overrides
from nomagym_agents.agent import Agent, FunctionAgent, needed_arguments
from nomagym_agents.baselines.anneal import Anneal
from nomagym_agents.baselines.exact import Exact
from nomagym_agents.baselines.floor import Random, RoundRobin
from nomagym_agents.baselines.greedy import Greedy, Myopic
from nomagym_agents.baselines.queue_aware import EarliestDeadline, ProportionalFair
from nomagym_agents.grant_free.agent import AccessAgent, SharedFunction
from nomagym_agents.grant_free.baselines import Aloha, BestTone, HomeTone, NomaAloha
from nomagym_agents.grant_free.genie import Genie
from nomagym_agents.joint.anneal import AnnealJoint
from nomagym_agents.joint.by_rule import ByRule
from nomagym_agents.policies.player import from_policy
from nomagym_agents.search import Searched

RUN_WEIGHTS = "policy.safetensors"
SHIPPED_FOLDER = Path(__file__).parent / "shipped"
SHIPPED = ("ppo", "dqn", "linear", "ppo-traffic", "ppo-raw", "imitation-raw", "ppo-joint")
SHIPPED_FOR_ACCESS = ("ppo-grant-free",)
BASELINES: dict[str, Callable[..., Agent]] = {
    "greedy": Greedy,
    "myopic": Myopic,
    "anneal": Anneal,
    "anneal-joint": AnnealJoint,
    "exact": Exact,
    "round-robin": RoundRobin,
    "random": Random,
    "edf": EarliestDeadline,
    "proportional-fair": ProportionalFair,
}
ACCESS_BASELINES: dict[str, Callable[..., Agent]] = {
    "aloha": Aloha,
    "home-tone": HomeTone,
    "best-tone": BestTone,
    "noma-aloha": NomaAloha,
    "genie": Genie,
}
_SEARCH, _CODE = "+search", r"[\w.]+:\w+"


def load(name: str | os.PathLike[str], /, *, trust_pickle: bool = False, **settings: Any) -> Agent:
    """Return an agent.

    Args:
        name: a baseline, shipped weights, a run folder, a weights file, or `module:name` for a
            user's own class, object, function of a cell, or function of observations and masks.
            `+search` after any of these adds a local search, and a clustering rule before one, as
            in `near-far+anneal`, forms the clusters for it.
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
    if text in (baselines := BASELINES | ACCESS_BASELINES):
        return _configured(text, baselines[text], settings)
    if text in (shipped := SHIPPED + SHIPPED_FOR_ACCESS):
        return load(SHIPPED_FOLDER / f"{text}.safetensors", **settings)
    if text and Path(text).exists():
        return load(Path(text), trust_pickle=trust_pickle, **settings)
    if text.endswith(_SEARCH):
        start = load(text.removesuffix(_SEARCH), trust_pickle=trust_pickle)
        return _configured(text, lambda sweeps=Searched.SWEEPS: Searched(start, sweeps), settings)
    rule, _, rest = text.partition("+")
    if rest and rule in CLUSTERINGS:
        return ByRule(rule, load(rest, trust_pickle=trust_pickle, **settings))
    if re.fullmatch(_CODE, text):
        return _from_code(text, settings)
    if os.sep in text or Path(text).suffix:
        raise InputError(f"there is no run folder or weights file at {text}")
    if text in CLUSTERINGS:
        raise InputError(
            f"{text} only forms clusters: add an agent for the tones, as {text}+anneal"
        )
    raise unknown("agent", text, (*baselines, *shipped, "ppo+search"))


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
    if inspect.isclass(found) or (callable(found) and needed_arguments(found) == 0):
        return as_agent(_configured(spec, found, settings), spec)
    if _is_policy(found):
        return from_policy(found, **settings)
    return _configured(spec, lambda: as_agent(found, spec), settings)


def as_agent(thing: Any, name: str) -> Agent:
    """Return an `Agent` for an object with `decide` or `assign`, such a function, or a policy."""
    if isinstance(thing, Agent):
        return thing
    decide, assign = getattr(thing, "decide", None), getattr(thing, "assign", None)
    if callable(decide) and needed_arguments(decide) == 1:
        return FunctionAgent(decide, assign)
    if not callable(assign or thing):
        raise InputError(
            f"{name} is neither a function of a cell nor has an assign(cell) or decide(cell) method"
        )
    return from_policy(thing) if _is_policy(thing) else FunctionAgent(assign or thing)


def access_agent(source: Any, name: str, trust_pickle: bool = False) -> AccessAgent:
    """Return the grant-free agent for what `load` or `as_agent` takes.

    Here a function of observations and masks needs no `env_id`.
    """
    if isinstance(source, str) and re.fullmatch(_CODE, source) and not Path(source).exists():
        source = found if _is_policy(found := import_object(source)) else source
    if _is_policy(source) and not inspect.isclass(source):
        return SharedFunction(source)
    named = isinstance(source, str | os.PathLike)
    agent = load(source, trust_pickle=trust_pickle) if named else as_agent(source, name)
    if not isinstance(agent, AccessAgent):
        raise InputError(
            f"{name} is a scheduler, and grant-free access has none: choose among "
            f"{', '.join((*ACCESS_BASELINES, *SHIPPED_FOR_ACCESS))}, or give a policy to "
            "from_policy with env_id='grant-free'"
        )
    return agent


def _is_policy(thing: Any) -> bool:
    has_method = hasattr(thing, "assign") or hasattr(thing, "decide")
    return callable(thing) and needed_arguments(thing) == 2 and not has_method
