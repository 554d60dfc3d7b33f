"""PPO for one policy that all grant-free devices share.

A device's own reward ignores the packets that it drowns, and the team's is mostly others' luck. So
each action is credited with what it changes: the packets that it gets decoded or loses, its own and
the others', each at the worth that a critic gives it. The receiver tells that for every action of
a device, and not only for the one taken, so PPO's objective is averaged over them all.
"""

import functools

import numpy as np
import torch
from torch import Tensor, nn

from nomagym import InputError, Scenario
from nomagym.arrays import Floats32, Ints
from nomagym.grant_free.game import Game
from nomagym_agents.grant_free.memory import Memory
from nomagym_agents.grant_free.network import DeviceScores
from nomagym_agents.grant_free.policy import DevicePolicy
from nomagym_agents.grant_free.what_if import gains_over_silence
from nomagym_agents.policies.networks import dense, gumbel
from nomagym_evaluate.problems.grant_free import played
from nomagym_train.learners.base import validation_seeds
from nomagym_train.learners.torch_learner import Loss, TorchLearner
from nomagym_train.recipe import Recipe

_PLACES = 4  # of a queue, that the critic reads
_OF_CELL = 6  # more inputs of the critic, to tell scenarios apart
_POLICY_WEIGHT = 10  # on the policy's loss, whose gains are about a tenth of the critic's values


def queue_features(game: Game, ttis_left: Ints, varied: bool) -> Tensor:
    """Describe each device with these queues, and its cell's load. Only the critic sees this.

    Where scenarios are `varied`, add what a packet may expect there.
    """
    s, held = game.scenario, ttis_left > 0
    snr_db = (10 * np.log10(game.mean_snr + 1e-3)).clip(max=45)
    load = np.log((1 + (game.packets > 0).sum(axis=1, keepdims=True)) / s.tones)
    columns = [2.0 * game.urllc - 1, (snr_db - 12) / 8, 4 * np.log1p(game.earning * s.tones) - 2]
    columns += [2 * held.mean(axis=-1), held[..., 0], held[..., -1], 2 * load - 1]
    urgency, nothing = np.moveaxis(held / ttis_left.clip(1), -1, 0), [0.0] * _PLACES
    columns += [*(2 * urgency), *nothing][:_PLACES] + [*(urgency > 0), *nothing][:_PLACES]
    if varied:
        sent, decoded = ((done.sum(1, keepdims=True)) for done in (game.tone >= 0, game.decoded))
        urllc = (game.packets * game.urllc > 0).sum(1, keepdims=True)
        columns += [sent / s.tones - 1, 2 * decoded / (sent + 1) - 1, 2 * urllc / s.tones - 1]
        columns += [s.max_cluster_size - 3.0, np.log(s.tones / 12), 1.0 * (s.fading == "rayleigh")]
    features = np.empty((len(columns), *held.shape[:-1]), np.float32)
    for feature, column in zip(features, columns, strict=True):
        feature[:] = column
    return torch.from_numpy(features).movedim(0, -1).contiguous()


class SharedPPO(TorchLearner):
    """The critic values a device's queue as a TTI ends: what it will still earn, lose and drown."""

    network: DeviceScores

    def __init__(self, recipe: Recipe, scenario: Scenario, seed: int) -> None:
        super().__init__(recipe, scenario, seed)
        if len({(s.access, s.power_levels_db) for s in self._mix.extremes}) > 1:
            raise InputError(
                "the scenarios of this mix must all be grant-free, with the same levels"
            )
        hidden = recipe.hidden
        self.network = DeviceScores(list(scenario.power_levels_db), hidden, recipe.memory)
        inputs = 7 + 2 * _PLACES + recipe.memory * _OF_CELL
        layers = dense(inputs, hidden), nn.ReLU(), dense(hidden, hidden), nn.ReLU()
        self.critic = nn.Sequential(*layers, dense(hidden, 1, 0.1))
        self.optimise(self.network, self.critic)

    def steps_of(self, scenario: Scenario) -> int:
        return scenario.ttis * scenario.devices

    def losses(self, scenario: Scenario, groups: int) -> list[Loss]:
        game = self.kept(lambda one, count: Game(count, one), scenario, "train", groups)
        steps = groups * self.steps_of(scenario)
        observations, _ = game.reset(seed=self.seeds(groups, steps))
        memory = Memory(observations, self.network.levels_db)
        choices, queues, values, reward = [], [], [], 0.0
        for _ in range(scenario.ttis):
            actions, choice, value, either = self._choose(game, observations, memory)
            observations, rewards, *_ = game.step(actions)
            memory.update(actions, observations)
            decoded = torch.from_numpy(game.decoded)[..., None]
            queues.append(torch.where(decoded, either[0], either[1]))
            choices.append(choice)
            values.append(value)
            reward += rewards.sum() / (groups * scenario.ttis)
        values.append(self._choose(game, observations, memory)[2])
        self.log_reward(scenario, reward)
        chosen = [torch.cat(part) for part in zip(*choices, strict=True)]
        valued = torch.stack(queues).flatten(0, 2), torch.stack(values[1:]).flatten()
        parts = max(round(steps / self.recipe.batch_size), 1)
        return [
            functools.partial(self._loss, *(t[some] for t in chosen), *(t[others] for t in valued))
            for _ in range(self.recipe.epochs)
            for some, others in zip(
                *(torch.randperm(len(t[0])).tensor_split(parts) for t in (chosen, valued)),
                strict=True,
            )
        ]

    def validate(self) -> float:
        earned: list[float] = []
        for scenario, count in zip(self._mix.scenarios, self._mix.validation_episodes, strict=True):
            seeds, agent = validation_seeds(count, len(earned)), DevicePolicy(self.network)
            earned += played(agent, scenario.for_split("validation"), seeds)["reward"].tolist()
        return float(np.mean(earned))

    @torch.no_grad()
    def _choose(
        self, game: Game, observations: Floats32, memory: Memory
    ) -> tuple[Ints, tuple[Tensor, ...], Tensor, Tensor]:
        """Draw the actions. Also return what to learn of each device with data, every device's
        value now, and the critic's inputs for its queue if it is decoded and if it is not."""
        left = game.ttis_left
        both = np.stack([np.pad(left[..., 1:], ((0, 0), (0, 0), (0, 1))), left])
        expiring = (both == 1).sum(axis=-1)  # these are the oldest, and the rest move up
        places = (np.arange(left.shape[-1]) + expiring[..., None]).clip(max=left.shape[-1])
        after = np.take_along_axis(np.pad(both, ((0, 0),) * 3 + ((0, 1),)), places, -1) - 1
        either = queue_features(game, after, self.network.memory)
        later = self.recipe.tti_gamma * self.critic(either)[..., 0].numpy()
        if_decoded, if_not = later - game.penalty * expiring
        worth, asked = game.earning + if_decoded - if_not, np.flatnonzero(game.packets)

        seen = torch.from_numpy(observations).flatten(0, 1)[asked]
        remembered = torch.from_numpy(memory.of(asked))
        log_probs = self.network(seen, remembered).log_softmax(-1)
        actions = np.zeros(worth.shape, np.int64)
        actions.flat[asked] = (log_probs + gumbel(log_probs)).argmax(-1)
        gains = torch.from_numpy(gains_over_silence(game, actions, worth, asked)).float()
        expected = (log_probs.exp() * gains).sum(-1)
        value = torch.from_numpy(if_not - game.penalty * game.dropped).float()
        value.view(-1)[asked] += expected
        return actions, (seen, remembered, log_probs, gains - expected[:, None]), value, either

    def _loss(
        self, seen: Tensor, remembered: Tensor, old: Tensor, advantages: Tensor, *valued: Tensor
    ) -> Tensor:
        recipe, (queues, values) = self.recipe, valued
        log_probs = self.network(seen, remembered).log_softmax(-1)
        probs, before = log_probs.exp(), old.exp()
        clipped = probs.clamp(before * (1 - recipe.clip_range), before * (1 + recipe.clip_range))
        gain = torch.min(probs * advantages, clipped * advantages)
        entropy = -probs * log_probs
        bonus = entropy.sum()
        if self.network.memory:
            # Entropy lets silence become so rare that no gradient reaches it, and then a device
            # never learns to back off. This bonus pulls the harder, the rarer an action is.
            bonus = log_probs[:, 0].sum() + log_probs[:, 1:].mean(1).sum()
        self.log(
            kl=(before * (old - log_probs)).sum(-1),
            clip_fraction=(before * (probs != clipped)).sum(-1),
            entropy=entropy.sum(-1),
        )
        policy = (gain.sum() + self.entropy_weight * bonus) / max(len(seen), 1)
        misfit = ((self.critic(queues)[:, 0] - values) ** 2).sum() / max(len(values), 1)
        return misfit - _POLICY_WEIGHT * policy
