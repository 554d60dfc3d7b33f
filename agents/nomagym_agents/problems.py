"""The table of problems. Shared code asks it, and never which problem it has."""

import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from nomagym.envs.joint import JOINT_OBSERVATIONS, MakeJoint
from nomagym.envs.power import MakePower
from nomagym.envs.steppers import OBSERVATIONS, PerTTI, per_tone
from nomagym.errors import unknown
from nomagym_agents.agent import Agent, answers
from nomagym_agents.grant_free.adaptive import Backoff, QLearning
from nomagym_agents.grant_free.agent import SharedFunction
from nomagym_agents.grant_free.baselines import Aloha, BestTone, HomeTone, NomaAloha
from nomagym_agents.grant_free.genie import Genie
from nomagym_agents.joint.anneal import AnnealJoint
from nomagym_agents.joint.environment import JointFunction, joint_actions
from nomagym_agents.nb_iot import rules as nb_iot
from nomagym_agents.nb_iot.agent import ViewFunction
from nomagym_agents.nb_iot.environment import MenuFunction, grant_actions
from nomagym_agents.nb_iot.foresight import Foresight
from nomagym_agents.policies.player import FunctionPolicy
from nomagym_agents.power.by_rule import ByPowerRule
from nomagym_agents.power.environment import PowerFunction, power_actions
from nomagym_agents.power.search import PowerSearch
from nomagym_agents.tones.anneal import Anneal
from nomagym_agents.tones.exact import Exact
from nomagym_agents.tones.floor import Random, RoundRobin
from nomagym_agents.tones.greedy import Greedy, Myopic
from nomagym_agents.tones.queue_aware import EarliestDeadline, ProportionalFair


class Environment(NamedTuple):
    """How agents and one environment understand each other."""

    agent: Callable[..., Agent]  # from a user's policy and the environment's options
    actions: Callable[[Agent, Any], Any] | None  # for each step, to play its decision on `env.cell`
    observations: tuple[str, ...] = ()  # the values of that option, if it has one
    continuous: bool = False  # whether the actions are a Box


class Problem(NamedTuple):
    """A way of playing. Its folder's `policy.POLICIES` gives the agent for each of its networks."""

    access: str  # that setting of its scenarios
    baselines: dict[str, Callable[..., Agent]]
    shipped: tuple[str, ...]
    environments: dict[str, Environment]  # by id; a policy that names none plays the first
    of_own: Callable[[Any], Agent | None] = lambda thing: None  # if it is no function of a cell
    namesakes: Mapping[str, Callable[..., Agent]] = {}  # its own rules for other problems' names


class _EitherDeadline(EarliestDeadline):
    """`edf` names a rule in two problems. Loaded with neither in view, it plays both."""

    def __init__(self) -> None:
        self.grant = nb_iot.EarliestDeadline().grant


def _tone_by_tone(agent: Agent, env: Any) -> Any:
    return answers(agent, [env.cell])[0]


def _all_at_once(agent: Agent, env: Any) -> Any:
    return answers(agent, [env.cell])


PROBLEMS = {
    "tones": Problem(
        "scheduled",
        {
            "greedy": Greedy,
            "myopic": Myopic,
            "anneal": Anneal,
            "exact": Exact,
            "round-robin": RoundRobin,
            "random": Random,
            "edf": _EitherDeadline,
            "proportional-fair": ProportionalFair,
        },
        ("ppo", "dqn", "linear", "linear-compact", "ppo-traffic", "ppo-raw", "imitation-raw"),
        {
            "NomaUplink-v0": Environment(
                functools.partial(FunctionPolicy, per_tone, ("observation", "sparse")),
                _tone_by_tone,
                OBSERVATIONS,
            ),
            "NomaUplinkTTI-v0": Environment(
                functools.partial(FunctionPolicy, lambda: PerTTI, ()), _all_at_once
            ),
        },
    ),
    "joint": Problem(
        "scheduled",
        {"anneal-joint": AnnealJoint},
        ("ppo-joint",),
        {
            "NomaJoint-v0": Environment(
                functools.partial(JointFunction, MakeJoint, ("observation", "sparse", "tones_by")),
                joint_actions,
                JOINT_OBSERVATIONS,
            )
        },
    ),
    "power": Problem(
        "scheduled",
        {
            **{
                rule: functools.partial(ByPowerRule, rule)
                for rule in ("equal", "convex", "waterfilling", "per-tone")
            },
            "power-search": PowerSearch,
        },
        ("ppo-power",),
        {
            "NomaPower-v0": Environment(
                functools.partial(PowerFunction, MakePower, ("sparse", "tones_by")),
                power_actions,
                continuous=True,
            )
        },
    ),
    "grant_free": Problem(
        "grant-free",
        {
            "aloha": Aloha,
            "home-tone": HomeTone,
            "best-tone": BestTone,
            "noma-aloha": NomaAloha,
            "backoff": Backoff,
            "q-learning": QLearning,
            "genie": Genie,
        },
        ("ppo-grant-free",),
        {"grant-free": Environment(SharedFunction, None)},
    ),
    "nb_iot": Problem(
        "nb-iot",
        {
            "fcfs": nb_iot.FirstCome,
            "best-fit": nb_iot.BestFit,
            "foresight": Foresight,
        },
        ("ppo-nb-iot",),
        {"NomaNBIoT-v0": Environment(MenuFunction, grant_actions)},
        ViewFunction.of,
        {"edf": nb_iot.EarliestDeadline},
    ),
}
BASELINES = {name: make for one in PROBLEMS.values() for name, make in one.baselines.items()}
SHIPPED = tuple(name for one in PROBLEMS.values() for name in one.shipped)


def environment(env_id: object) -> Environment:
    """Return the entry of an id, with or without Gymnasium's prefix."""
    known = {name: env for one in PROBLEMS.values() for name, env in one.environments.items()}
    if (name := str(env_id).removeprefix("nomagym:")) not in known:
        raise unknown("env_id", env_id, known)
    return known[name]


def environments_for(problem: Problem, continuous: bool) -> list[Environment]:
    """Return those that a saved model may be for: its problem's, or else of the same access."""
    for one in (problem, *PROBLEMS.values()):
        found = [env for env in one.environments.values() if env.continuous == continuous]
        if found and one.access == problem.access:
            return found
    return []


def policies() -> dict[Any, Callable[[Any], Agent]]:
    """Return the agent for each class of network. This loads torch."""
    modules = (importlib.import_module(f"nomagym_agents.{name}.policy") for name in PROBLEMS)
    return {network: agent for module in modules for network, agent in module.POLICIES.items()}
