"""Where the cells of an episode come from: a simulated cell, one with traffic, or a trace."""

from typing import TYPE_CHECKING

from nomagym.sources.base import Source
from nomagym.sources.queued import Queued
from nomagym.sources.replayed import Replayed
from nomagym.sources.simulated import Simulated

if TYPE_CHECKING:
    from nomagym.scenario import Scenario


def source_for(scenario: "Scenario", rows: int) -> Source:
    """Return a source of `rows` episodes at a time."""
    if scenario.trace is not None:
        return Replayed(scenario, rows)
    return (Queued if scenario.traffic else Simulated)(scenario, rows)
