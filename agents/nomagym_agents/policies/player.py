"""Agents that play the environments' observations through a policy."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nomagym import Cell, InputError, load_scenario
from nomagym.arrays import Bools, Floats32, Ints, checked_indices
from nomagym.cores import torch_threads
from nomagym.engine import CellBatch
from nomagym.envs.steppers import MakeStepper, PerTTI, Stepper, per_tone
from nomagym.errors import name_of, unknown, warn
from nomagym.model.cell import checked_cell
from nomagym.settings import warn_of_no_effect
from nomagym_agents.agent import Agent

_BATCH_CHANNELS = 300_000  # 128 of the paper's cells: the activations still fit the cache
_IDS = ("NomaUplink-v0", "NomaUplinkTTI-v0")
_SIZES = {"scenario", "devices", "clusters", "max_cluster_size"}


class Player(Agent):
    """Plays cells in batches, each as an episode of one TTI."""

    def assign(self, cell: Cell) -> Ints:
        return self.assign_many([cell])[0]

    def assign_many(self, cells: Sequence[Cell]) -> list[Ints]:
        assignments: list[Ints] = []
        with torch_threads(1):  # the steps are small, and on a busy machine more threads stall
            for _, group in itertools.groupby(map(checked_cell, cells), _kind):
                alike = list(group)
                count = max(_BATCH_CHANNELS // max(cell.snr.size for cell in alike), 1)
                for start in range(0, len(alike), count):
                    part = alike[start : start + count]
                    assignments += map(_within, part, self._play(self.stepper(part)))
        return assignments

    @abc.abstractmethod
    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        """Return what gives this policy its observations of `cells`."""

    @abc.abstractmethod
    def choose(self, stepper: Stepper) -> Ints:
        """Return an action for each of the stepper's observations."""

    def _play(self, stepper: Stepper) -> Ints:
        rows = np.arange(stepper.batch.rows)
        stepper.begin(rows)
        actions = [self.choose(stepper)]
        if stepper.action_shape:
            return actions[0]
        while len(actions) < stepper.batch.tones:
            stepper.act(rows, actions[-1])
            actions.append(self.choose(stepper))
        return np.column_stack(actions)


def _kind(cell: Cell) -> object:
    return cell.tones, cell.room, cell.rules, cell.queues is None


def _within(cell: Cell, assignment: Ints) -> Ints:
    """A policy made for more clusters may name one that the cell lacks, which wastes the tone."""
    beyond, count = assignment >= cell.room[0], cell.room[0]
    if not beyond.any():
        return assignment
    empty = np.setdiff1d(np.arange(count), cell.occupied_clusters)
    if not len(empty):
        warn(
            "the policy chose masked clusters that the cell does not have, so its last cluster "
            "got those tones. Add 1 to the setting clusters to have them wasted, as in training"
        )
    return np.where(beyond, empty[0] if len(empty) else count - 1, assignment)


Policy = Callable[[Floats32, Bools], Any]


def from_policy(f: Policy, env_id: str = "NomaUplink-v0", **env_options: Any) -> Agent:
    """Return an agent that plays `f(observations, masks) -> actions`, from any library.

    `f` gets NumPy arrays with a row for each of a batch of cells, as a vector environment of the
    cells' scenario would give them, and returns an action for each row.

    Args:
        env_id: the environment that the policy was made for.
        env_options: those of `gymnasium.make`. `observation` chooses what `f` sees. A `scenario`
            or its sizes pad smaller cells, for a policy that takes one size only. Rules and
            channels always come from the cells.
    """
    if not callable(f):
        raise InputError(f"f = {f!r}: expected a function of observations and masks")
    if (name := str(env_id).removeprefix("nomagym:")) not in _IDS:
        raise unknown("env_id", env_id, _IDS)
    own = ("observation", "sparse") if name == _IDS[0] else ()
    stepping = {option: env_options.pop(option) for option in own if option in env_options}
    room = (0, 0)
    if env_options:
        settings = dict(env_options)
        scenario = load_scenario(settings.pop("scenario", "paper"), **settings)
        if env_options.keys() & _SIZES:
            room = scenario.cluster_count, scenario.max_cluster_size
        if others := sorted(env_options.keys() - _SIZES):
            warn_of_no_effect(others, "in from_policy: set that in the scenario to be evaluated")
    return _FunctionPolicy(f, per_tone(**stepping) if own else PerTTI, room)


class _FunctionPolicy(Player):
    def __init__(self, f: Policy, make_stepper: MakeStepper, room: tuple[int, int]) -> None:
        self._f, self._make_stepper, self._room = f, make_stepper, room

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        clusters, size = map(max, self._room, cells[0].room)
        batch = CellBatch.of(cells, clusters, size)
        return self._make_stepper(batch, cells[0].queues is not None)

    def choose(self, stepper: Stepper) -> Ints:
        actions = self._f(stepper.observations.copy(), stepper.masks())
        shape = (stepper.batch.rows, *stepper.action_shape)
        name = f"the result of policy {name_of(self._f)}"
        return checked_indices(name, actions, shape, stepper.batch.clusters)
