"""The tasks. Any change to one's cells, rules or scale takes a new `VERSION`."""

from typing import Any, NamedTuple

from nomagym import InputError, load_scenario
from nomagym_agents.grant_free.genie import Genie
from nomagym_agents.nb_iot.foresight import Foresight
from nomagym_evaluate.problems import PROBLEMS
from nomagym_evaluate.problems.base import Trial

VERSION = 1
SEED = 181_208_866  # not evaluate's default, so that comparing designs leaves these cells unseen


def _no_power_rule(*_: Any) -> Any:
    raise InputError(
        "it calls the power rule, or reads look-ahead features. A policy gets those unless it "
        "names another observation, as in own:policy[observation=raw]"
    )


class Task(NamedTuple):
    """A score of 0 is the floor's mean reward, and 1 the yardstick's."""

    problem: str
    preset: str
    units: int  # cells, or episodes where there is traffic
    rule: str  # what an agent may see and decide
    probe: str = "round-robin"  # a quick agent whose rewards are the cells' fingerprint
    shown_power: Any = None  # stands for the power rule in the cells that an agent is handed
    all_seeing: tuple[type, ...] = ()  # agents that break the rule by their nature
    tones_by: str | None = None  # the agent whose tones all must keep
    # What makes it one of a task's shifts:
    changes: tuple[tuple[str, Any], ...] = ()  # to the preset
    seed: int = SEED
    floor: str | None = None  # if not the problem's

    @property
    def trial(self) -> Trial:
        """The test cells, as the rule shows them."""
        scenario = load_scenario(self.preset, **dict(self.changes)).for_split("test")
        return Trial(scenario, self.seed, {}, self.shown_power, self.tones_by)

    @property
    def scale(self) -> dict[str, str]:
        """The agents that are the `floor` and the `yardstick`."""
        problem = PROBLEMS[self.problem]
        floor = self.floor or problem.floor_agent(self.trial.scenario)
        return {"floor": floor, "yardstick": problem.yardstick}


TASKS = {
    "lookahead": Task(
        "tones",
        "paper",
        500,
        "The cell, and whatever follows from it: look-ahead features, the power rule, a search. "
        "The clusters stay the paper's.",
    ),
    "raw": Task(
        "tones",
        "paper",
        500,
        "SNRs, types, targets and its own choices so far. It calls no power rule and scores no "
        "trial assignment. The clusters stay the paper's.",
        shown_power=_no_power_rule,
    ),
    "joint": Task(
        "joint",
        "paper",
        300,
        "The cell, and whatever follows from it. It chooses the clusters too.",
    ),
    "power": Task(
        "power",
        "paper",
        500,
        "The cell, and whatever follows from it. It sets the powers. The clusters stay the "
        "paper's, and the tones are round-robin's.",
        tones_by="round-robin",
    ),
    "traffic": Task(
        "tones",
        "traffic",
        64,
        "This TTI's cell and queues, and whatever follows from them; no later arrivals or "
        "channels. The clusters stay the paper's.",
    ),
    "grant-free": Task(
        "grant_free",
        "grant-free",
        200,
        "Each device acts on its own observations alone.",
        probe="aloha[urllc=1,mmtc=0.5]",
        all_seeing=(Genie,),
    ),
    "nb-iot": Task(
        "nb_iot",
        "nb-iot",
        64,
        "Queues, deadlines, its own grants and their results, and mean losses with an error; no "
        "fading and no later arrivals.",
        probe="edf",
        all_seeing=(Foresight,),
    ),
}
