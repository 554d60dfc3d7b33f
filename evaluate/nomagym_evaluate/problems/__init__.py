"""The table of problems. Shared code asks it, and never which problem it has."""

from collections.abc import Container

from nomagym import Scenario
from nomagym_evaluate.problems.base import Problem
from nomagym_evaluate.problems.grant_free import GrantFree
from nomagym_evaluate.problems.joint import Joint
from nomagym_evaluate.problems.nb_iot import NBIoT
from nomagym_evaluate.problems.power import Power
from nomagym_evaluate.problems.tones import Tones

PROBLEMS: dict[str, Problem] = {
    one.name: one for one in (Tones(), Joint(), Power(), GrantFree(), NBIoT())
}
MARKED = [one for one in PROBLEMS.values() if one.mark]  # those that an agent may take on


def problem_of(scenario: Scenario) -> Problem:
    """Return the problem that a scenario poses, unless an agent takes on more."""
    return next(one for one in PROBLEMS.values() if one.agents.access == scenario.access)


def scored_among(references: Container[str]) -> list[Problem]:
    """Return the problems whose yardsticks were played."""
    return [one for one in PROBLEMS.values() if one.yardstick in references]
