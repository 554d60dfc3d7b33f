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
from nomagym_agents.joint.by_rule import ByRule
from nomagym_agents.policies.fitted import Fitted
from nomagym_agents.policies.onnx_model import OnnxModel
from nomagym_agents.policies.player import FunctionPolicy, Policy
from nomagym_agents.problems import (
    BASELINES,
    PROBLEMS,
    SHIPPED,
    Problem,
    environment,
    environments_for,
    policies,
)
from nomagym_agents.search import Searched

RUN_WEIGHTS = "policy.safetensors"
SHIPPED_FOLDER = Path(__file__).parent / "shipped"
_SEARCH, _CODE = "+search", r"[\w.]+:\w+"


def load(name: str | os.PathLike[str], /, *, trust_pickle: bool = False, **settings: Any) -> Agent:
    """Return an agent.

    Args:
        name: a baseline, shipped weights, a run folder, a weights or ONNX file, or `module:name`
            for a user's own class, object, function of a cell, or function of observations and
            masks.
            `+search` after any of these adds a local search, and a clustering rule before one, as
            in `near-far+anneal`, forms the clusters for it.
            Settings may follow in brackets, as in `anneal[proposals=10000]`.
        trust_pickle: allow a Stable-Baselines3 zip, which can run code as it loads.
        settings: for the agent, such as `proposals` for `anneal` or `sweeps` for `+search`.
    """
    return _load(name, PROBLEMS["tones"], trust_pickle, settings)


def agent_for(problem: Problem, source: Any, name: str, trust_pickle: bool = False) -> Agent:
    """Return what `load` or `as_agent` would, but with `problem` as the one that a policy plays."""
    if isinstance(source, str | os.PathLike):
        return _load(source, problem, trust_pickle, {})
    return as_agent(source, name, problem)


def from_policy(f: Policy, env_id: str = "NomaUplink-v0", **env_options: Any) -> Agent:
    """Return an agent that plays `f(observations, masks) -> actions`, from any library.

    `f` gets NumPy arrays with a row for each of a batch of cells, as a vector environment of the
    cells' scenario would give them, and returns an action for each row. If `f` has a method
    `reset_memory()`, that is called whenever the rows begin new episodes.

    Args:
        env_id: the environment that the policy was made for. On `NomaJoint-v0` it chooses the
            clusters too, and on `NomaPower-v0` the powers. On `grant-free` it gets a row for each
            device, and on `NomaNBIoT-v0` for each episode.
        env_options: those of `gymnasium.make`. `observation` chooses what `f` sees, and
            `tones_by` who gives out the tones. A `scenario` or its sizes pad smaller cells, for a
            policy that takes one size only. Rules and channels always come from the cells.
    """
    if not callable(f):
        raise InputError(f"f = {f!r}: expected a function of observations and masks")
    return environment(env_id).agent(f, **env_options)


def _load(name: Any, problem: Problem, trust_pickle: bool, settings: dict[str, Any]) -> Agent:
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(f"name = {name!r}: expected an agent's name, or a path")
    text = os.fspath(name).strip()
    if isinstance(name, os.PathLike):
        return _from_disk(Path(text), problem, trust_pickle, settings)
    if (match := re.fullmatch(r"(.+)\[([^][]*)\]", text)) and not Path(text).exists():
        text, settings = match[1], parse_overrides(filter(None, match[2].split(","))) | settings
    if text in BASELINES:
        return _configured(text, problem.namesakes.get(text, BASELINES[text]), settings)
    if text in SHIPPED:
        return _from_disk(SHIPPED_FOLDER / f"{text}.safetensors", problem, False, settings)
    if text and Path(text).exists():
        return _from_disk(Path(text), problem, trust_pickle, settings)
    if text.endswith(_SEARCH):
        start = _load(text.removesuffix(_SEARCH), problem, trust_pickle, {})
        return _configured(text, lambda sweeps=Searched.SWEEPS: Searched(start, sweeps), settings)
    rule, _, rest = text.partition("+")
    if rest and (rule in CLUSTERINGS or re.fullmatch(_CODE, rule)):
        clustering = rule if rule in CLUSTERINGS else import_object(rule)
        return ByRule(clustering, _load(rest, problem, trust_pickle, settings))
    if re.fullmatch(_CODE, text):
        return _from_code(text, problem, settings)
    if "/" in text or os.sep in text or Path(text).suffix:
        raise InputError(f"there is no run folder or weights file at {text}")
    if text in CLUSTERINGS:
        raise InputError(
            f"{text} only forms clusters: add an agent for the tones, as {text}+anneal"
        )
    raise unknown("agent", text, (*BASELINES, *SHIPPED, "ppo+search"))


def _configured(name: str, make: Callable[..., Any], settings: dict[str, Any]) -> Any:
    parameters = inspect.signature(make).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for setting in settings.keys() - parameters.keys():
            if not parameters:
                raise InputError(f"{name} has no settings, and was given {setting!r}")
            raise unknown(f"setting of {name}", setting, parameters)
    return make(**settings)


def _from_disk(path: Path, problem: Problem, trust_pickle: bool, settings: dict[str, Any]) -> Agent:
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".zip":
        if not trust_pickle:
            raise InputError(
                f"{path} is a pickle, which can run code as it loads. If you trust it, pass "
                "--trust-pickle (trust_pickle=True in Python)"
            )
        return _from_zip(path, problem, **settings)
    if suffix == ".onnx":
        model = OnnxModel(path)
        options = _usual_id(problem) | model.options | settings
        model.continuous = environment(options["env_id"]).continuous
        return from_policy(model, **options)
    if path.is_dir() and not (path := path / RUN_WEIGHTS).exists():
        raise InputError(f"{path.parent} is not a run folder: it has no {RUN_WEIGHTS}")
    from nomagym_agents.weights import load_network  # it loads torch, which baselines do without

    if "network" in settings:  # the user vouches for it, so the file may now name it
        import_object(str(settings.pop("network")))
    network = load_network(path)
    return _configured(str(path), functools.partial(policies()[type(network)], network), settings)


def _from_zip(
    path: Path, problem: Problem, vecnormalize: Any = "auto", env_id: Any = None, **options: Any
) -> Agent:
    from nomagym_agents.policies.sb3_model import SB3Model  # it loads torch

    model = SB3Model(path, vecnormalize)
    envs = [environment(env_id)] if env_id else environments_for(problem, model.continuous)
    if not envs or envs[0].continuous != model.continuous:
        raise InputError(f"{path} acts in {model.action_space}, which does not fit this problem")
    players = [
        env.agent(model, **(view | options))
        for env in envs
        for view in [{"observation": name} for name in env.observations] or [{}]
    ]
    return Fitted(model, players) if isinstance(players[0], FunctionPolicy) else players[0]


def _usual_id(problem: Problem) -> dict[str, Any]:
    return {"env_id": next(iter(problem.environments))}


def _from_code(spec: str, problem: Problem, settings: dict[str, Any]) -> Agent:
    found = import_object(spec)
    if inspect.isclass(found) or (callable(found) and needed_arguments(found) == 0):
        return as_agent(_configured(spec, found, settings), spec, problem)
    if _is_policy(found):
        return from_policy(found, **(_usual_id(problem) | settings))
    return _configured(spec, lambda: as_agent(found, spec, problem), settings)


def as_agent(thing: Any, name: str, problem: Problem = PROBLEMS["tones"]) -> Agent:
    """Return an `Agent` for an object with `decide` or `assign`, such a function, or a policy."""
    if isinstance(thing, Agent):
        return thing
    if own := problem.of_own(thing):
        return own
    decide, assign = getattr(thing, "decide", None), getattr(thing, "assign", None)
    if callable(decide) and needed_arguments(decide) == 1:
        return FunctionAgent(decide, assign)
    if not callable(assign or thing):
        raise InputError(
            f"{name} is neither a function of a cell nor has an assign(cell) or decide(cell) method"
        )
    if _is_policy(thing):
        return from_policy(thing, **_usual_id(problem))
    return FunctionAgent(assign or thing)


def _is_policy(thing: Any) -> bool:
    has_method = hasattr(thing, "assign") or hasattr(thing, "decide")
    return callable(thing) and needed_arguments(thing) == 2 and not has_method
