"""A user's own Stable-Baselines3 model as an agent."""

import inspect
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3

from nomagym import Cell, InputError
from nomagym.arrays import Floats32, Ints
from nomagym.board import Board
from nomagym.envs.games import Game, PerTone, PerTTI
from nomagym_agents.learned import Player


class SB3Policy(Player):
    """A stock PPO, A2C, MaskablePPO or DQN model. Loading one unpickles, which can run code."""

    def __init__(self, path: Path) -> None:
        try:
            with zipfile.ZipFile(path) as archive:
                module = json.loads(archive.read("data"))["policy_class"]["__module__"]
        except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
            raise InputError(f"{path} is not a Stable-Baselines3 model: {error}") from None
        algorithm: Any = stable_baselines3.DQN if "dqn" in module else stable_baselines3.PPO
        if "maskable" in module:
            algorithm = sb3_contrib.MaskablePPO
        self._model = algorithm.load(path, device="cpu")

    def game(self, cells: Sequence[Cell]) -> Game:
        space, queues = self._model.action_space, cells[0].queues is not None
        clusters = int(space.nvec[0] if space.shape else space.n)
        board = Board.of(cells, clusters=clusters)
        games: list[Game] = [PerTTI(board, queues)]
        if not space.shape:
            games = [PerTone(board, queues, observation) for observation in ("features", "full")]
        for game in games:
            if game.action_space == space and (game.size,) == self._model.observation_space.shape:
                return game
        raise InputError(f"this model was trained on cells of another size than {cells[0]}")

    def choose(self, observations: Floats32, game: Game) -> Ints:
        masks = game.masks()
        masked = "action_masks" in inspect.signature(self._model.predict).parameters
        options = {"action_masks": masks} if masked else {}
        actions = self._model.predict(observations, deterministic=True, **options)[0]
        # An assignment has no way to waste a tone, so the last cluster in use takes it.
        last = game.board.head["clusters"].reshape(-1, *[1] * len(game.action_shape)) - 1
        return np.minimum(actions, last).astype(np.int64)
