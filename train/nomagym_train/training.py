"""The training loop.

A run is a series of legs. Each leg draws all its randomness from the run's seed and the step count,
and ends with a validation and a checkpoint. A resumed run therefore does exactly what an unbroken
one would have done.
"""

import contextlib
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import set_random_seed

from nomagym import InputError, Scenario, load_scenario
from nomagym_agents.weights import read_tensors, save_network, write_tensors
from nomagym_evaluate.workers import torch_threads
from nomagym_train.arena import Arena
from nomagym_train.dqn import TwinDQN
from nomagym_train.learner import Learner
from nomagym_train.ppo import TwinPPO
from nomagym_train.recipe import Recipe, load_recipe
from nomagym_train.request import Request
from nomagym_train.run_folder import RunFolder

History = list[dict[str, float]]  # steps, seconds and validation_reward, at each checkpoint
Progress = Callable[[int, History], None]

_LEAST_LEGS = 10  # so that a short run has a learning curve too


def train(
    out: str | os.PathLike[str],
    recipe: str | os.PathLike[str] | Recipe = "ppo",
    scenario: str | os.PathLike[str] | Scenario = "paper",
    seed: int = 0,
    *,
    resume: bool = False,
    progress: Progress | None = None,
) -> History:
    """Train into the folder `out`, which `nomagym_agents.load` then takes.

    With `resume`, go on from the folder's last checkpoint; only the recipe's `steps` and `threads`
    may differ from before. `progress` is told the step count and the history as they grow.
    """
    folder, recipe, scenario = RunFolder(Path(out)), load_recipe(recipe), load_scenario(scenario)
    asked = Request(recipe, scenario, seed).as_dict()
    if resume:
        folder.check_same(asked, may_differ=("steps", "threads"))
    else:
        folder.check_unused()
    arena = Arena(recipe, scenario, seed)
    with folder.locked(), torch_threads(recipe.threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        set_random_seed(arena.reseed(0))
        learner = (TwinPPO if recipe.algo == "ppo" else TwinDQN)(recipe, scenario, arena.training)
        run = _Run(folder, asked, arena, learner, progress or (lambda steps, history: None))
        if resume and folder.checkpoint.exists():
            run.restore()
        else:
            run.begin()
        run.finish()
    return run.history


class _Run:
    def __init__(
        self,
        folder: RunFolder,
        asked: dict[str, Any],
        arena: Arena,
        learner: Learner,
        progress: Progress,
    ) -> None:
        self._folder, self._asked, self._arena = folder, asked, arena
        self._learner, self._progress = learner, progress
        self.history: History = []

    def begin(self) -> None:
        self._folder.write(self._asked, [], finished=False)
        save_network(self._folder.untrained, self._learner.network)
        self._checkpoint(0.0)

    def restore(self) -> None:
        tensors, facts = read_tensors(self._folder.checkpoint)
        try:
            self._learner.restore(tensors)
            self.history = facts["history"]
        except (KeyError, RuntimeError, ValueError):
            raise InputError(f"{self._folder.checkpoint} is not this run's checkpoint") from None
        self._publish()  # a kill may have come between the checkpoint and these files

    def finish(self) -> None:
        learner, recipe = self._learner, self._learner.recipe
        leg = max(min(recipe.checkpoint_steps, recipe.steps // _LEAST_LEGS), 1)
        log = TensorBoardOutputFormat(str(self._folder.tensorboard))
        learner.set_logger(Logger(None, [log]))
        with contextlib.closing(log):
            while (done := learner.num_timesteps) < recipe.steps:
                started = time.perf_counter()
                set_random_seed(self._arena.reseed(done))
                steps = min(leg, recipe.steps - done)
                learner.learn(steps, self._on_step, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
                learner.end_episodes()
                self._checkpoint(self.history[-1]["seconds"] + time.perf_counter() - started)
                learner.logger.record("validation/reward", self.history[-1]["validation_reward"])
                learner.logger.dump(learner.num_timesteps)

    def _on_step(self, *_: Any) -> bool:
        self._progress(self._learner.num_timesteps, self.history)
        return True

    def _checkpoint(self, seconds: float) -> None:
        learner = self._learner
        reward = self._arena.validate(learner.network)
        entry = {"steps": learner.num_timesteps, "seconds": seconds, "validation_reward": reward}
        self.history.append(entry)
        write_tensors(self._folder.checkpoint, learner.state(), {"history": self.history})
        self._publish()

    def _publish(self) -> None:
        """Bring the best weights and `run.json` up to date with the checkpoint."""
        learner = self._learner
        rewards = [entry["validation_reward"] for entry in self.history]
        if rewards[-1] == max(rewards):
            save_network(self._folder.best, learner.network)
        self._folder.write(self._asked, self.history, learner.num_timesteps >= learner.recipe.steps)
        self._progress(learner.num_timesteps, self.history)
