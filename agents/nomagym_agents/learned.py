"""Agents that play the environments' observations through a trained policy."""

import abc
import itertools
from collections.abc import Sequence

import numpy as np
import torch

from nomagym import Cell, InputError
from nomagym.arrays import Floats32, Ints
from nomagym.board import Board
from nomagym.envs.games import Game, PerTone, PerTTI
from nomagym.kernels.features import FEATURES
from nomagym.kernels.matrix import DEVICE_COLUMNS
from nomagym_agents.agent import Agent
from nomagym_agents.networks import ClusterScores, MatrixScores
from nomagym_agents.weights import Network

_BATCH_CHANNELS = 300_000  # 128 of the paper's cells: the activations still fit the cache


class Player(Agent):
    """Plays cells in batches, taking the best-scored action at every step."""

    def assign(self, cell: Cell) -> Ints:
        return self.assign_many([cell])[0]

    def assign_many(self, cells: Sequence[Cell]) -> list[Ints]:
        assignments: list[Ints] = []
        for _, group in itertools.groupby(cells, _kind):
            alike = list(group)
            size = max(_BATCH_CHANNELS // max(cell.snr.size for cell in alike), 1)
            for start in range(0, len(alike), size):
                assignments.extend(self._play(self.game(alike[start : start + size])))
        return assignments

    @abc.abstractmethod
    def game(self, cells: Sequence[Cell]) -> Game:
        """Return the game that gives this policy its observations of `cells`."""

    @abc.abstractmethod
    def choose(self, observations: Floats32, game: Game) -> Ints:
        """Return an action for each observation."""

    def _play(self, game: Game) -> Ints:
        rows = np.arange(game.board.rows)
        observations = np.empty((len(rows), game.size), np.float32)
        game.begin(rows, observations)
        if game.action_shape:
            return self.choose(observations, game)
        actions = []
        for _ in range(game.board.tones):
            actions.append(self.choose(observations, game))
            game.act(rows, actions[-1], observations)
        return np.column_stack(actions)


def _kind(cell: Cell) -> object:
    return cell.tones, cell.rules, cell.queues is None


def _checked_queues(needed: bool, cells: Sequence[Cell]) -> bool:
    if needed and cells[0].queues is None:
        raise InputError("this policy was trained with traffic, and these cells have no queues")
    return needed


class TonePolicy(Player):
    """A policy for `NomaUplink-v0`. It serves any number of devices and tones, and any K."""

    def __init__(self, network: ClusterScores) -> None:
        self.network = network

    def game(self, cells: Sequence[Cell]) -> Game:
        return PerTone(Board.of(cells), _checked_queues(self.network.width > len(FEATURES), cells))

    @torch.inference_mode()
    def choose(self, observations: Floats32, game: Game) -> Ints:
        return self.network(torch.from_numpy(observations)).numpy().argmax(-1)


class TTIPolicy(Player):
    """A policy for `NomaUplinkTTI-v0`. It serves clusters up to the size it was trained on."""

    def __init__(self, network: MatrixScores) -> None:
        self.network = network

    def game(self, cells: Sequence[Cell]) -> Game:
        size = self.network.size
        if (found := max(cell.max_cluster_size for cell in cells)) > size:
            raise InputError(f"this policy takes max_cluster_size up to {size}, not {found}")
        queues = _checked_queues(self.network.columns > len(DEVICE_COLUMNS), cells)
        return PerTTI(Board.of(cells, size=size), queues)

    @torch.inference_mode()
    def choose(self, observations: Floats32, game: Game) -> Ints:
        return self.network(torch.from_numpy(observations), game.board.tones).numpy().argmax(-1)


def policy_of(network: Network) -> Player:
    """Return the agent that plays `network`."""
    return TTIPolicy(network) if isinstance(network, MatrixScores) else TonePolicy(network)
