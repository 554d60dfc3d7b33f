"""The environments of a run: one set to train on, and one to choose the best checkpoint on."""

from typing import Any

import numpy as np
import torch

from nomagym import InputError, Scenario, load_scenario
from nomagym.envs.vector import NomaUplinkTTIVectorEnv, NomaUplinkVectorEnv
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents.networks import MatrixScores
from nomagym_agents.weights import Network
from nomagym_train.recipe import Recipe
from nomagym_train.vec_env import SB3VecEnv


class Arena:
    """A recipe's scenarios as environments.

    Without traffic no action reaches past its TTI, so each episode is cut to one.
    """

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        self._recipe, self._seed = recipe, seed
        scenarios = [scenario]
        for entry in recipe.mix:
            settings = dict(entry)
            scenarios.append(load_scenario(settings.pop("scenario", scenario), **settings))
        if len({(bool(s.traffic), s.has_queues) for s in scenarios}) > 1:
            raise InputError("the scenarios of a mix must all have traffic, or all have none")
        # A plain copy keeps a trace's cells, where `replace` would read its file again.
        self._scenarios = [s if s.traffic else s.model_copy(update={"ttis": 1}) for s in scenarios]
        groups, others = recipe.envs // recipe.twins, len(recipe.mix)
        each = max(int(groups * recipe.mix_share / others), 1) if others else 0
        self._groups = [groups - each * others, *[each] * others]
        self.training = self._envs("train", [count * recipe.twins for count in self._groups])
        share = recipe.validation_episodes / groups
        self._validation = self._envs(
            "validation", [max(round(n * share), 1) for n in self._groups]
        )

    def reseed(self, steps: int) -> int:
        """Give the training environments new episodes, fixed by the run's seed and `steps`.

        Return a seed for the learner that is fixed likewise.
        """
        purpose, groups = Purpose.TRAINING, range(sum(self._groups))
        seeds = [episode_seed(purpose, self._seed, steps, group) for group in groups]
        self.training.seed_each([seed for seed in seeds for _ in range(self._recipe.twins)])
        return episode_seed(Purpose.LEARNER, self._seed, steps) % 2**32

    @torch.inference_mode()
    def validate(self, network: Network) -> float:
        """Return the mean reward per TTI of the best-scored actions, on fixed episodes."""
        envs = self._validation
        envs.seed_each([episode_seed(Purpose.VALIDATION, 0, i) for i in range(envs.num_envs)])
        observations: Any = envs.reset()
        earned, playing = np.zeros(envs.num_envs), np.ones(envs.num_envs, bool)
        tones = [self._scenarios[0].tones] if isinstance(network, MatrixScores) else []
        while playing.any():
            actions = network(torch.from_numpy(observations), *tones).numpy().argmax(-1)
            observations, rewards, done, _ = envs.step(actions)
            earned += rewards * playing
            playing &= ~done
        return float(np.mean(earned / [s.ttis for s in envs.get_attr("scenario")]))

    def _envs(self, split: str, counts: list[int]) -> SB3VecEnv:
        make = NomaUplinkTTIVectorEnv if self._recipe.env == "tti" else NomaUplinkVectorEnv
        options: dict[str, Any] = {"autoreset_mode": "SameStep", "threads": self._recipe.threads}
        pairs = zip(self._scenarios, counts, strict=True)
        return SB3VecEnv(*(make(count, s.for_split(split), **options) for s, count in pairs))
