"""Evaluating agents on the same cells."""

import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from nomagym import InputError, Scenario, load_scenario
from nomagym.arrays import whole
from nomagym.engine import COMPILED_RULES
from nomagym.errors import warn
from nomagym.seeds import checked_seed
from nomagym.settings import import_object, warn_of_no_effect
from nomagym_evaluate import access
from nomagym_evaluate.entrants import AgentList, entrants
from nomagym_evaluate.measurements import JOINT_FLOOR, JOINT_TOP, gap_ends
from nomagym_evaluate.playing import (
    CHOSE,
    COUNTS,
    Columns,
    Entrant,
    OwnMetrics,
    ceiling,
    cells_of,
    play,
    solvable,
)
from nomagym_evaluate.results import Results
from nomagym_evaluate.tables import EVERY
from nomagym_evaluate.workers import Progress, run_jobs

_CELLS, _EPISODES, _GRANT_FREE_EPISODES = 500, 32, 200  # by default
_MAX_TTIS = 10**7
# A job's size is fixed, because a network's rounding depends on the size of its batch.
_JOB_CELLS, _JOB_CHANNELS, _JOB_EPISODES, _JOB_GAMES = 125, 5_000_000, 8, 50
_TAKEN = {*EVERY, CHOSE, *COUNTS, "latency_urllc", "latency_mmtc"}
_TAKEN |= {"agent", "run", "cell", "episode", "format_version"}

Measure = Callable[[range], Columns]


class _Usual(str):
    """A default that the caller did not name."""


USUAL_BASELINE = _Usual("myopic")


def evaluate(
    agents: AgentList,
    scenario: str | os.PathLike[str] | Scenario = "paper",
    *,
    ttis: int | None = None,
    seed: int = 0,
    baseline: str = USUAL_BASELINE,
    references: bool | None = None,
    workers: int = 1,
    trust_pickle: bool = False,
    progress: Progress | None = None,
    metrics: Mapping[str, Any] | None = None,
) -> Results:
    """Play every agent on the same cells. Only decision times depend on `workers` or on the list.

    Args:
        agents: names as `nomagym_agents.load` takes them, each perhaps as `label=name`; or a
            dictionary from labels to names or agents. Several under one label are training seeds.
        ttis: by default 500 cells, or 32 episodes with traffic, and 200 with grant-free access.
            A trace gives each cell once.
        baseline: the label or name of the agent that the others are paired against. With
            grant-free access the default is `best-tone`.
        references: whether to work out gap closed, the gap to the optimum or bound and, if an agent
            chooses clusters, the joint score. By default yes, unless traffic or a power rule that
            runs in Python would make that slow.
        metrics: your own, by name: each a function of an `Outcome`, or its `module:name`.
    """
    scenario, seed = load_scenario(scenario).for_split("test"), checked_seed(seed)
    if not isinstance(baseline, Hashable):
        raise InputError(f"baseline = {baseline!r}: expected an agent's label or name")
    listed, workers = entrants(agents, trust_pickle), whole("workers", workers, 1)
    batches, own = batches_of(scenario, ttis), checked_metrics(metrics)
    if not scenario.traffic and scenario.changed().get("ttis", 1) > 1:
        warn_of_no_effect(["ttis"], "as a setting here: each cell stands alone. --ttis counts them")
    if ttis and ttis > batches[-1].stop and scenario.trace is not None:
        warn(f"ttis = {ttis}, but this part of the trace has only {batches[-1].stop} cells")
    if references is None:
        quick = not scenario.traffic and scenario.power in COMPILED_RULES
        references = quick or scenario.grant_free
    if isinstance(baseline, _Usual):
        baseline = gap_ends(scenario)[0]
    if own and scenario.grant_free:
        raise InputError("metrics are functions of an Outcome, which grant-free access has none of")
    roles = {"baseline": listed.get(baseline) or [Entrant(baseline, baseline, trust_pickle)]}
    for name in gap_ends(scenario) if references else ():
        roles[name] = [Entrant(name, name)]

    measured: dict[object, Columns] = {}

    def measure(groups: Iterable[list[Entrant]], measures: dict[object, Measure]) -> None:
        for entrant in itertools.chain(*groups):
            if _key(entrant) not in measures and _key(entrant) not in measured:
                measures[_key(entrant)] = player_of(entrant, scenario, seed, own)
        jobs = [functools.partial(one, units) for one in measures.values() for units in batches]
        parts = iter(run_jobs(jobs, min(workers, len(batches)), progress) if jobs else ())
        for key in measures:
            measured[key] = joined([next(parts) for _ in batches], np.concatenate)

    def pooled(group: list[Entrant]) -> Columns:
        return joined([measured[_key(entrant)] for entrant in group], np.stack)

    tops: dict[object, Measure] = {}
    if references and _has_ceiling(scenario, seed):
        exactly = solvable(scenario, seed)
        top = "optimum" if exactly else "bound"
        tops[top] = functools.partial(ceiling, scenario, seed, exactly=exactly)
    measure([*listed.values(), *roles.values()], dict(tops))
    by_label = {label: pooled(group) for label, group in listed.items()}
    choosers = tuple(label for label, columns in by_label.items() if columns.pop(CHOSE).any())
    counts = [[c.pop(name).mean() for name in COUNTS if name in c] for c in by_label.values()][-1]
    if choosers and references:
        floor = "anneal" if scenario.clustering == "urllc-first" else "urllc-first+anneal"
        roles |= {JOINT_FLOOR: [Entrant(floor, floor)], JOINT_TOP: [Entrant(JOINT_TOP, JOINT_TOP)]}
        measure(roles.values(), {})

    rewards = {role: pooled(group)["reward"] for role, group in roles.items()}
    rewards |= {str(top): measured[top]["reward"][None] for top in tops}
    return Results(scenario, seed, baseline, by_label, rewards, tuple(own), choosers, (*counts,))


def player_of(entrant: Entrant, scenario: Scenario, seed: int, own: OwnMetrics) -> Measure:
    """Return what plays an agent on some units. A refusal comes here, before any work."""
    if scenario.grant_free:
        access.play_access(entrant, scenario.with_one_tti(), seed, range(1))
        return functools.partial(access.play_access, entrant, scenario, seed)
    entrant.warm_up(cells_of(scenario, seed, range(1))[0])
    return functools.partial(play, entrant, scenario, seed, own)


def _has_ceiling(scenario: Scenario, seed: int) -> bool:
    if scenario.traffic or scenario.reward is not None:
        return False
    return not cells_of(scenario, seed, range(1))[0].is_estimate


def checked_metrics(metrics: Mapping[str, Any] | None) -> OwnMetrics:
    if not isinstance(metrics, Mapping | None):
        raise InputError("metrics must be a dictionary from names to functions of an Outcome")
    own = {}
    for name, function in (metrics or {}).items():
        if not isinstance(name, str) or not name or name in _TAKEN or name.endswith("_reward"):
            raise InputError(f"a metric cannot be named {name!r}, which evaluate needs for itself")
        own[name] = import_object(function) if isinstance(function, str) else function
        if not callable(own[name]):
            raise InputError(f"metric {name!r} is {function!r}; expected a function of an Outcome")
    return own


def _key(entrant: Entrant) -> object:
    """An agent that is listed twice, or is also a reference, is played once."""
    return ("agent", entrant.source) if isinstance(entrant.source, str) else id(entrant.source)


def unit_count(scenario: Scenario, ttis: int | None) -> int:
    """Return how many cells or episodes `evaluate` plays."""
    if ttis is not None and not 1 <= whole("ttis", ttis) <= _MAX_TTIS:
        raise InputError(f"ttis = {ttis}: expected 1 to {_MAX_TTIS:,}")
    if scenario.trace is not None:
        return min(ttis or _MAX_TTIS, len(scenario.for_split("test").trace_cells()))
    if scenario.traffic:
        usual = _GRANT_FREE_EPISODES if scenario.grant_free else _EPISODES
        return -(-ttis // scenario.ttis) if ttis else usual
    return ttis or _CELLS


def batches_of(scenario: Scenario, ttis: int | None) -> list[range]:
    size = min(max(_JOB_CHANNELS // (scenario.devices * scenario.tones), 1), _JOB_CELLS)
    if scenario.traffic:
        size = min(size, _JOB_GAMES) if scenario.grant_free else _JOB_EPISODES
    units = unit_count(scenario, ttis)
    return [range(start, min(start + size, units)) for start in range(0, units, size)]


def joined(parts: list[Columns], join: Callable[..., np.ndarray]) -> Columns:
    return {name: join([part[name] for part in parts]) for name in parts[0]}
