"""Episodes in a batch: the logic that single and vector environments share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from nomagym.arrays import Bools, Floats32, Ints
from nomagym.board import Board
from nomagym.cell import Cell
from nomagym.envs.games import Game
from nomagym.envs.threads import Threads
from nomagym.errors import InputError, unknown
from nomagym.scenario import Scenario
from nomagym.sources import source_for

MakeGame = Callable[[Board, bool], Game]


class Batch:
    """`size` episodes of one scenario. A row's results never depend on the other rows."""

    def __init__(
        self, scenario: Scenario, make_game: MakeGame, size: int, threads: int = 1
    ) -> None:
        self.scenario = scenario
        self._source = source_for(scenario, size)
        self.board = self._source.board
        self.game = make_game(self.board, scenario.has_queues)
        self.rows = np.arange(size)
        self.running = np.zeros(size, bool)
        self.threads = Threads(threads if self.board.compiled else 1)
        self._given: list[Cell | None] = [None] * size

    def new_observations(self) -> Floats32:
        """Return an array for the next call to fill. Callers keep it, so it is never reused."""
        return np.empty((len(self.rows), self.game.size), np.float32)

    def reset(
        self,
        rows: Ints,
        rngs: Sequence[np.random.Generator],
        observations: Floats32,
        cell: Cell | None = None,
    ) -> None:
        """Begin an episode in each of `rows`: from its generator, or the single TTI of `cell`."""
        head = self.board.head
        self.running[rows] = False
        for row in rows.tolist():
            self._given[row] = cell
        head["endless"][rows] = cell is None and bool(self.scenario.traffic)
        head["ttis"][rows] = self.scenario.ttis if cell is None else 1
        if cell is None:
            for row in rows.tolist():
                self._source.start(row, rngs[row])
            self.threads.run(self._deal, rows, observations)
        else:
            head["tti"][rows] = 0
            self.board.put(rows, [cell] * len(rows))
            self.game.begin(rows, observations)
        self.running[rows] = True

    def step(self, rows: Ints, actions: Ints, observations: Floats32) -> None:
        """Play one step in each of `rows`, which must be running, with valid actions."""
        try:
            self.threads.run(self._step, rows, actions, observations)
        except BaseException:
            self.running[rows] = False  # half a step was played
            raise

    def endings(self) -> tuple[Bools, Bools]:
        """Return which rows are terminated, and which truncated."""
        over, endless = ~self.running, self.board.head["endless"]
        return over & ~endless, over & endless

    def cell(self, row: int) -> Cell | None:
        """Return a row's current cell, or None if no device has data."""
        given = self._given[row]
        return self._source.cell(row) if given is None else given.with_rules(self.board.rules)

    def checked_cell(self, options: Mapping[str, Any] | None, *others: str) -> Cell | None:
        """Return the cell in `reset`'s options, if there is one and it fits the spaces."""
        for name in options or ():
            if name not in ("cell", *others):
                raise unknown("reset option", name, ("cell", *others))
        if (cell := (options or {}).get("cell")) is None:
            return None
        if not isinstance(cell, Cell):
            raise InputError(f"options['cell'] is a {type(cell).__name__}; expected a Cell")
        board = self.board
        fits = cell.cluster_count <= board.clusters and cell.max_cluster_size <= board.size
        if not fits or cell.tones != board.tones:
            raise InputError(
                f"the cell has {cell.tones} tones and {cell.cluster_count} clusters of up to "
                f"{cell.max_cluster_size}; this environment takes {board.tones} tones and at most "
                f"{board.clusters} clusters of up to {board.size}"
            )
        if (cell.queues is not None) != self.scenario.has_queues:
            raise InputError(
                "a cell has queues exactly when the environment's scenario has traffic"
            )
        return cell

    def _deal(self, rows: Ints, observations: Floats32) -> None:
        self._source.deal(rows)
        self.game.begin(rows, observations)

    def _step(self, rows: Ints, actions: Ints, observations: Floats32) -> None:
        if not self.game.act(rows, actions, observations):
            return
        head = self.board.head
        ended = rows[self.game.ended[rows]]
        last = head["tti"][ended] + 1 == head["ttis"][ended]
        if last.any():
            self.running[ended[last]] = False
            terminated = last & ~head["endless"][ended]
            observations[ended[terminated]] = 0
            ended = ended[~terminated]  # a truncated episode still shows what comes next
        if len(ended):
            self._source.finish(ended)
            self._deal(ended, observations)


def reset_needed() -> ResetNeeded:
    """Return the error for a step with no episode running."""
    return ResetNeeded("call reset() before step(): no episode is running")
