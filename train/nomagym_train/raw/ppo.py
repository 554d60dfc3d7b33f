"""PPO on the raw channels, from the reward alone."""

import functools

import torch
from stable_baselines3.common.logger import Logger
from torch import Tensor, nn

from nomagym_agents.policies.raw_network import Encoded, Plays
from nomagym_train.raw.learner import Loss, RawLearner, by_cluster, of_actions


def lambda_sums(errors: Tensor, decay: float) -> Tensor:
    """Return sum over k >= 0 of decay^k errors[t + k], for [cell, play, tone, cluster]."""
    tone = torch.arange(errors.shape[2])
    later = tone - tone[:, None]
    return torch.where(later >= 0, decay ** later.clamp(min=0), 0.0) @ errors


class RawPPO(RawLearner):
    """A step's advantage is the sum of the clusters' own, less the mean of its twins' advantages.

    The critic is fitted cluster by cluster, so each play gives it a return for every cluster.
    """

    def losses(self, index: int, groups: int, logger: Logger) -> list[Loss]:
        cells, observations = self.deal(index, groups, self.recipe.twins)
        with torch.no_grad():
            encoded = self.network.encode(observations, cells.tones)
            plays = self.network.play(encoded, cells.twins, temperature=1.0)
        rewards, level = cells.play(plays.actions)
        if index == 0:
            logger.record_mean("rollout/reward", (rewards.sum(-1) + level).mean().item())
        return [
            functools.partial(self._loss, observations, plays, rewards, part)
            for _ in range(self.recipe.epochs)
            for part in self.minibatches(cells)
        ]

    def criticise(
        self, encoded: Encoded, last_layer: Tensor, actions: Tensor, rewards: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each step's advantage, and the critic's loss."""
        gamma = self.recipe.gamma
        paid, earned = by_cluster(actions, rewards, last_layer.shape[-2])
        values = self.critic(last_layer, earned) * encoded.present.transpose(2, 3)
        with torch.no_grad():
            errors = paid + gamma * nn.functional.pad(values[:, :, 1:], (0, 0, 0, 1)) - values
            advantages = lambda_sums(errors, gamma * self.recipe.gae_lambda)
            returns = values + advantages
        return advantages.sum(-1), nn.functional.smooth_l1_loss(values, returns, beta=0.5)

    def _loss(self, observations: Tensor, plays: Plays, rewards: Tensor, part: Tensor) -> Tensor:
        recipe, (actions, held, old_scores) = self.recipe, (tensor[part] for tensor in plays)
        encoded = self.network.encode(observations[part], actions.shape[-1])
        scores, last_layer = self.network.replay(encoded, actions, held)
        advantages, misfit = self.criticise(encoded, last_layer, actions, rewards[part])
        advantages -= advantages.mean(1 if recipe.twins > 1 else None, keepdim=True)
        advantages /= advantages.square().mean().sqrt() + 1e-6
        log_chances = scores.log_softmax(-1)
        ratio = of_actions(log_chances - old_scores.log_softmax(-1), actions).exp()
        clipped = ratio.clamp(1 - recipe.clip_range, 1 + recipe.clip_range)
        gain = torch.min(ratio * advantages, clipped * advantages).mean()
        entropy = -(log_chances.exp() * log_chances).sum(-1).mean()
        return misfit - gain - recipe.entropy * self.remaining() * entropy
