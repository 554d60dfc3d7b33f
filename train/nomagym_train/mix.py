"""The other scenarios that a recipe trains on, and what they take over from the run's own."""

from collections.abc import Mapping, Sequence
from typing import Any

from nomagym import InputError, Rules, Scenario, load_scenario
from nomagym.errors import warn
from nomagym.scenarios.data import FILE_SETTINGS
from nomagym.scenarios.describing import described, differences, nearest_preset

# What an agent is asked to do, and under which conditions. The rest says what a cell looks like.
_RULES = {*Rules.model_fields, "clustering", "estimate_error", "estimate_delay_ttis"} - {"tti_s"}
_DATA = {*FILE_SETTINGS, "survey_column", "survey_unit", "reference_signal_dbm", "split"}
_DATA |= {"channel_axes", "channel_variable", "channel_gain_db"}


def mixed_scenario(entry: Mapping[str, Any], own: Scenario, inherits: bool) -> Scenario:
    """Return the scenario of an entry: the run's `own` with changes, or the one that it names."""
    changes = dict(entry)
    other = load_scenario(changes.pop("scenario", own), **changes)
    if "scenario" not in entry or not inherits:
        return other
    settled = other.changed().keys() | entry.keys()
    rules = own.changed().keys() & _RULES - settled - ({"clustering"} if own.trace else set())
    data = set() if settled & {*FILE_SETTINGS} else own.changed().keys() & _DATA - settled
    try:
        return other._quietly_with({name: getattr(own, name) for name in rules | data}, own)
    except InputError:  # a trace or a channel file has sizes of its own
        return other._quietly_with({name: getattr(own, name) for name in rules}, own)


def check_mix(
    entries: Sequence[Mapping[str, Any]], mixed: Sequence[Scenario], own: Scenario
) -> None:
    """Refuse a mix that cannot train with the run's scenario, and say what does not reach it."""
    values = own.as_dict()
    rules = own.changed().keys() & (_RULES | _DATA)
    chosen = rules | nearest_preset(values)[1].keys()
    lost: dict[str, list[str]] = {}  # for each setting, the entries that it does not reach
    for entry, other in zip(entries, mixed, strict=True):
        name = str(entry.get("scenario") or dict(entry))
        if (bool(other.traffic), other.has_queues) != (bool(own.traffic), own.has_queues):
            cure = "traffic" if other.traffic else "paper"
            raise InputError(
                f"this recipe also trains on {name}, which has {'' if other.traffic else 'no '}"
                f"traffic, unlike {described(values)}: try the scenario {cure!r}"
            )
        for setting in differences(values, other.as_dict(), entry.keys() - rules):
            if setting in chosen and own.uses(setting):
                lost.setdefault(setting, []).append(name)
    if lost:
        names = ", ".join(dict.fromkeys(name for names in lost.values() for name in names))
        warn(
            f"your {', '.join(lost)} will not reach all of the recipe's mix ({names}), which "
            "also counts in the validation reward. Set mix=[] to train on your scenario alone"
        )
