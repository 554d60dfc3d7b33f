"""The tasks. Any change to their cells, rules or ends takes a new `VERSION`."""

from typing import Any, NamedTuple

from nomagym import InputError, Scenario, load_scenario
from nomagym_evaluate.evaluation import batches_of

VERSION = 1
SEED = 181_208_866  # not evaluate's default, so that comparing designs leaves these cells unseen


def _no_power_rule(*_: Any) -> Any:
    raise InputError("it calls the power rule, or reads look-ahead features")


class Task(NamedTuple):
    """A score of 0 is the floor's mean reward, and 1 the yardstick's."""

    preset: str
    units: int  # cells, or episodes where there is traffic
    floor: str
    yardstick: str
    rule: str  # what an agent may see and decide
    probe: str = "round-robin"  # a quick agent whose rewards are the cells' fingerprint
    free_clusters: bool = False
    shown_power: Any = None  # stands for the power rule in the cells that an agent is handed

    @property
    def scenario(self) -> Scenario:
        """The scenario that the test cells come from."""
        return load_scenario(self.preset).for_split("test")

    @property
    def batches(self) -> list[range]:
        """The test cells' numbers, in the groups that are played together."""
        scenario = self.scenario
        return batches_of(scenario, self.units * (scenario.ttis if scenario.traffic else 1))


TASKS = {
    "lookahead": Task(
        "paper",
        500,
        "myopic",
        "anneal",
        "The cell, and whatever follows from it: look-ahead features, the power rule, a search. "
        "The clusters stay the paper's.",
    ),
    "raw": Task(
        "paper",
        500,
        "myopic",
        "anneal",
        "SNRs, types, targets and its own choices so far. It calls no power rule and scores no "
        "trial assignment. The clusters stay the paper's.",
        shown_power=_no_power_rule,
    ),
    "joint": Task(
        "paper",
        300,
        "anneal",
        "anneal-joint",
        "The cell, and whatever follows from it. It chooses the clusters too.",
        free_clusters=True,
    ),
    "traffic": Task(
        "traffic",
        64,
        "myopic",
        "anneal",
        "This TTI's cell and queues, and whatever follows from them; no later arrivals or "
        "channels. The clusters stay the paper's.",
    ),
    "grant-free": Task(
        "grant-free",
        200,
        "best-tone",
        "genie",
        "Each device acts on its own observations alone.",
        probe="aloha[urllc=1,mmtc=0.5]",
    ),
}
