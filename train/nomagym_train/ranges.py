"""A recipe's `ranges`: scenarios whose settings are drawn anew as training goes on."""

import math
import typing
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nomagym import InputError, Scenario
from nomagym.errors import unknown
from nomagym.scenarios.data import FILE_SETTINGS
from nomagym.settings import warn_of_no_effect

_TRIES = 100  # for a draw whose settings do not go together
_TRIAL_DRAWS = 20  # before training, to find the settings that never matter
_FORMS = "[low, high], { log = [low, high] }, { among = [a, b, c] } or one value"


class Span(NamedTuple):
    """The values of one setting: `among` some, or `uniform` or `log`-uniform between two."""

    kind: str
    values: tuple[Any, ...]
    whole: bool = False

    def draw(self, rng: np.random.Generator) -> Any:
        """Return one. A whole number owns the stretch up to the next, so both ends can come."""
        if self.kind == "among":
            return self.values[rng.integers(len(self.values))]
        low, high = self.values
        ends = np.array([low, high + self.whole], float)
        value = np.exp(rng.uniform(*np.log(ends))) if self.kind == "log" else rng.uniform(*ends)
        return min(max(math.floor(value) if self.whole else float(value), low), high)


def span_of(name: str, given: Any) -> Span:
    """Return what a recipe says of a setting. A list is a fixed value, if the setting takes one."""
    if name not in Scenario.model_fields:
        raise unknown("scenario setting in ranges", name, Scenario.model_fields)
    if name in FILE_SETTINGS:
        raise InputError(f"ranges cannot name files: set {name} in the run's scenario, or in a mix")
    annotation = Scenario.model_fields[name].annotation
    types = {annotation, *typing.get_args(annotation)}
    takes_list = typing.get_origin(annotation) is tuple
    is_number = bool(types & {int, float}) and str not in types and not takes_list
    if isinstance(given, list | tuple) and not takes_list:
        given = {"uniform" if is_number else "among": given}
    if not isinstance(given, Mapping):
        return Span("among", (given,))
    kind, values = next(iter(given.items())) if len(given) == 1 else ("", ())
    listed = isinstance(values, list | tuple) and len(values) > 0
    if not listed or kind not in (("among", "uniform", "log") if is_number else ("among",)):
        forms = _FORMS if is_number else "{ among = [a, b, c] } or one value"
        raise InputError(f"{name} = {given!r} in ranges: expected {forms}")
    if kind != "among":
        _check_ends(name, values, int in types, kind == "log")
    return Span(kind, tuple(values), int in types)


def _check_ends(name: str, ends: Any, whole: bool, positive: bool) -> None:
    numbers = all(type(end) in ((int,) if whole else (int, float)) for end in ends)
    least = 0 if positive else -math.inf
    if len(ends) != 2 or not numbers or not least < ends[0] <= ends[1] < math.inf:
        raise InputError(
            f"{name} = {ends!r} in ranges: expected [low, high], two {'whole ' * whole}numbers"
            f"{' above 0' * positive} in that order. For a choice, write {{ among = [a, b, c] }}"
        )


class Ranges:
    """Draws changes to a run's scenario. Of several tables, each is as likely as any other."""

    def __init__(self, tables: tuple[dict[str, Any], ...], own: Scenario) -> None:
        self._own = own
        self._tables = [{name: span_of(name, x) for name, x in one.items()} for one in tables]

    def draw(self, rng: np.random.Generator) -> Scenario:
        """Return a new scenario."""
        return self._drawn(self._tables[rng.integers(len(self._tables))], rng)

    def extremes(self) -> list[Scenario]:
        """Return a scenario for each end of each range and for each choice. All must be valid."""
        rng = np.random.default_rng(0)
        return [
            self._drawn(table | {name: Span("among", (value,))}, rng)
            for table in self._tables
            for name, span in table.items()
            for value in span.values
        ]

    def check(self) -> None:
        """Refuse what cannot train with the run's scenario, and name the settings of no effect."""
        own, rng = self._own, np.random.default_rng(0)
        for one in self.extremes():
            if (one.access, one.has_queues) != (own.access, own.has_queues):
                raise InputError("ranges cannot change the access, or add or remove the traffic")
        idle: dict[str, None] = {}
        for table in self._tables:
            drawn = [self._drawn(table, rng) for _ in range(_TRIAL_DRAWS)]
            idle |= {name: None for name in table if not any(one.uses(name) for one in drawn)}
        if idle:
            warn_of_no_effect(list(idle), "in the scenarios that these ranges give")

    def _drawn(self, table: dict[str, Span], rng: np.random.Generator) -> Scenario:
        for _ in range(_TRIES):
            values = {name: span.draw(rng) for name, span in table.items()}
            try:
                return self._own._quietly_with(values, self._own)
            except InputError as error:
                reason = error
        raise InputError(f"these ranges give no valid scenario: {reason}")
