"""Where the cells of an episode come from: a simulated cell, one with traffic, or a trace."""

from nomagym.scenarios.access_kinds import check_access
from nomagym.scenarios.fields import ScenarioSettings
from nomagym.scenarios.sources.base import Given, Source
from nomagym.scenarios.sources.queued import Queued
from nomagym.scenarios.sources.replayed import Replayed
from nomagym.scenarios.sources.simulated import Simulated

__all__ = ["Given", "Queued", "Source", "source_for"]


def source_for(scenario: ScenarioSettings, rows: int, room: tuple[int, int] = (0, 0)) -> Source:
    """Return a source of `rows` episodes at a time, with at least the C and K of `room`."""
    check_access(scenario, "scheduled", "traffic")
    if scenario.trace is not None:
        return Replayed(scenario, rows, room)
    return (Queued if scenario.traffic else Simulated)(scenario, rows, room)
