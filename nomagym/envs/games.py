"""The two ways to play a TTI: a tone at a time, or all tones at once."""

import abc

import numpy as np
from gymnasium import spaces

from nomagym.arrays import Bools, Floats32, Ints, aligned_zeros
from nomagym.board import Board
from nomagym.errors import InputError, unknown
from nomagym.kernels import matrix
from nomagym.kernels.assigning import TOTALS, play_assignments
from nomagym.kernels.features import BOUND, FEATURES, QUEUE_FEATURES, SCALES
from nomagym.kernels.lanes import WIDTH
from nomagym.kernels.merit import PROSPECT, STANDING, Outlook
from nomagym.kernels.stepping import begin_ttis, play_tones


def row_width(queues: bool) -> int:
    """Return the number of features in a cluster's row of the per-tone observation."""
    return len(FEATURES) + queues * len(QUEUE_FEATURES)


def device_columns(queues: bool) -> int:
    """Return how many columns follow the SNRs in a device's row of the per-TTI observation."""
    return len(matrix.DEVICE_COLUMNS) + queues * len(matrix.QUEUE_COLUMNS)


class Game(abc.ABC):
    """Turns the cells on a board into observations, and actions into rewards.

    Arrays have an entry for every row of the board; a call touches only its `rows`.
    """

    action_space: spaces.Discrete | spaces.MultiDiscrete
    action_shape: tuple[int, ...]
    size: int  # of an observation

    def __init__(self, board: Board, queues: bool) -> None:
        self.board = board
        self.rewards = np.zeros(board.rows)
        self.ended = np.zeros(board.rows, bool)  # whether the last step ended a TTI
        self.totals = np.zeros(board.rows, TOTALS)
        self._matrix_size = board.clusters * board.size * (board.tones + device_columns(queues)) + 1

    @property
    def observation_space(self) -> spaces.Box:
        """A flat box."""
        return spaces.Box(-BOUND, BOUND, (self.size,), np.float32)

    def masks(self) -> Bools:
        """Return, for each row, which clusters have members. The first always counts.

        Where an action covers every tone, the mask is repeated for each.
        """
        head = self.board.head
        occupied = np.maximum(np.minimum(head["devices"], head["clusters"]), 1)
        return np.tile(np.arange(self.board.clusters) < occupied[:, None], self.action_shape or 1)

    @abc.abstractmethod
    def begin(self, rows: Ints, observations: Floats32) -> None:
        """Observe freshly dealt cells."""

    @abc.abstractmethod
    def act(self, rows: Ints, actions: Ints, observations: Floats32) -> bool:
        """Play one step, and return whether any TTI ended. Those rows get no observation."""


class PerTTI(Game):
    """One step assigns every tone."""

    def __init__(self, board: Board, queues: bool) -> None:
        super().__init__(board, queues)
        self.action_space = spaces.MultiDiscrete(np.full(board.tones, board.clusters))
        self.action_shape, self.size = (board.tones,), self._matrix_size

    def begin(self, rows: Ints, observations: Floats32) -> None:
        matrix.observe_matrices(self.board.tables, rows, observations)

    def act(self, rows: Ints, actions: Ints, observations: Floats32) -> bool:
        self.board.run(play_assignments, rows, actions, self.totals)
        self.rewards[rows], self.ended[rows] = self.totals["reward"][rows], True
        return True


class PerTone(Game):
    """One step assigns the next tone."""

    def __init__(
        self, board: Board, queues: bool, observation: str = "features", sparse: bool = False
    ) -> None:
        if observation not in ("features", "full"):
            raise unknown("observation", observation, ("features", "full"))
        if not isinstance(sparse, bool):
            raise InputError(f"sparse = {sparse!r}: expected True or False")
        super().__init__(board, queues)
        self._full, self._sparse = observation == "full", sparse
        self.width = row_width(queues)
        self._features_size = board.clusters * self.width
        self.size = self._features_size + self._full * (self._matrix_size + board.tones)
        self.action_space, self.action_shape = spaces.Discrete(board.clusters), ()
        self._owed = np.zeros(board.rows)
        rows, clusters, tones = board.rows, board.clusters, board.tones
        self._outlooks = Outlook(
            prospects=np.zeros((rows, clusters), PROSPECT),
            standings=np.zeros((rows, tones, clusters), STANDING),
            order=np.zeros((rows, clusters, tones), np.uint16),
            kept=aligned_zeros((rows, -(-clusters // WIDTH), tones, board.size, WIDTH)),
            price=np.zeros((rows, tones)),
            price_ahead=np.zeros((rows, tones)),
            holder=np.zeros((rows, tones), np.uint16),
            wanted=np.zeros((rows, tones), np.int32),
            scratch=aligned_zeros((rows, 2, tones, WIDTH)),
            stand_ins=np.zeros((rows, clusters), np.int32),
            scales=np.tile(SCALES[: self.width], clusters),
        )
        if self._full:
            self._matrices = np.zeros((board.rows, self._matrix_size), np.float32)

    def begin(self, rows: Ints, observations: Floats32) -> None:
        self.board.run(begin_ttis, self._outlooks, rows, self._owed, observations, self.width)
        if self._full:
            matrix.observe_matrices(self.board.tables, rows, self._matrices)
            self._append_matrices(rows, observations)

    def act(self, rows: Ints, actions: Ints, observations: Floats32) -> bool:
        any_ended = self.board.run(
            play_tones,
            self._outlooks,
            rows,
            actions,
            self._owed,
            self._sparse,
            self.rewards,
            self.ended,
            self.totals,
            observations,
            self.width,
        )
        if self._full:
            self._append_matrices(rows, observations)
        return any_ended

    def _append_matrices(self, rows: Ints, observations: Floats32) -> None:
        observations[rows, self._features_size : -self.board.tones] = self._matrices[rows]
        played = np.arange(self.board.tones) < self.board.head["tone"][rows, None]
        holders = (self._outlooks.holder[rows] + 1) / self.board.clusters
        observations[rows, -self.board.tones :] = holders * played
