"""A network that forms the clusters from the raw channels: `NomaJoint-v0`'s observation, no more.

An *encoder* embeds each device, with attention over the others. A *decoder* then places the devices
in URLLC-first order. It scores each cluster from a sum over its members so far, of an embedding of
the pair that the member makes with the new device. The weights fit any number of devices and tones.

As in `raw_network`, SNRs are shown relative to what a target needs without interference.

Tensors are [cell, device, feature]. Several plays of a cell add an axis after the first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nomagym.observations.raw import DEVICE_COLUMNS, PER_50_DB
from nomagym_agents.policies.networks import MASKED, dense, gumbel
from nomagym_agents.tones.raw_network import ABSENT, margins

_BEST = (1, 2, 4, 8)  # a device is described on this many of its best tones
_FOCUS = (1.5, 6.0)  # how sharply a device's liking for a tone follows its fading
_HEADS = 4


class Devices(NamedTuple):
    """What the decoder needs of a batch of cells."""

    as_member: Tensor
    as_newcomer: Tensor
    own: Tensor
    fade: Tensor  # [cell, device, tone]: ln SNR less its mean
    liking: Tensor  # [cell, device, focus, tone], summing to 1
    present: Tensor  # [cell, device]
    seats: Tensor  # [cell, cluster]: how many it has


class _Attention(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.roles, self.mixed = dense(hidden, 3 * hidden, 1), dense(hidden, hidden, 0.5)
        self.wide, self.back = dense(hidden, 2 * hidden), dense(2 * hidden, hidden, 0.5)

    def forward(self, devices: Tensor, present: Tensor) -> Tensor:
        roles = self.roles(_normed(devices)).unflatten(-1, (3, _HEADS, -1)).permute(2, 0, 3, 1, 4)
        query, key, value = roles
        heard = nn.functional.scaled_dot_product_attention(
            query, key, value, present[:, None, None]
        )
        devices = devices + self.mixed(heard.transpose(1, 2).flatten(2))
        return devices + self.back(self.wide(_normed(devices)).relu_())


def _normed(values: Tensor) -> Tensor:
    return nn.functional.layer_norm(values, values.shape[-1:])


class ClusteringScores(nn.Module):
    """Scores for putting each device in each cluster."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.hidden, wide = hidden, 2 * _HEADS * math.ceil(hidden / (2 * _HEADS))
        self.device = nn.Sequential(dense(2 * len(_BEST) + 15, 2 * wide), nn.ReLU())
        self.device.append(dense(2 * wide, wide, 1))
        self.among_devices = nn.ModuleList(_Attention(wide) for _ in range(2))
        self.parts, self.overlap = dense(wide, 3 * hidden, 1), dense(2 * len(_FOCUS), hidden, 0.5)
        self.members, self.filled = dense(hidden, hidden, 0.7), dense(6, hidden, 1)
        self.second, self.context = dense(hidden, hidden), dense(hidden, hidden, 0.5)
        self.score = dense(hidden, 1, 0.05)

    def encode(self, observations: Tensor, clusters: int, tones: int) -> Devices:
        """Read a batch of observations without queues, from before any device is placed."""
        width = tones + len(DEVICE_COLUMNS)
        size = (observations.shape[1] - 1 - clusters - tones) // (clusters * (width + 1))
        table = observations[:, : clusters * size * width].unflatten(1, (-1, width))
        table = table[:, : int(table[..., tones].sum(1).max())]
        seats = (observations[:, -tones - clusters : -tones] * size).round()
        log_snr, (present, urllc, target) = (
            table[..., :tones] / PER_50_DB,
            table[..., tones:].unbind(-1),
        )
        target, level = ((2 * target).exp() - 1) * math.log(2), log_snr.mean(-1)
        fade = (log_snr - level[..., None]).clamp(min=-3)
        count, best = present.sum(1, keepdim=True), log_snr.topk(min(_BEST[-1], tones)).values
        strongest = (level - ABSENT * (1 - present)).amax(1, keepdim=True)

        features = [urllc, 0.5 * (target + 0.01).log(), 0.5 * target.clamp(max=8)]
        features += [0.15 * level.clamp(min=-5), 0.7 * level.clamp(-2, 3)]
        features += [1 + 0.4 * (level - strongest).clamp(-5, 0), fade.amax(-1), fade.abs().mean(-1)]
        features += [2 * present.cumsum(1) / count - 1, *margins(level, target, 1.0)]
        for n in _BEST:
            features += margins(best[..., :n].mean(-1), target, float(min(n, tones)))
        of_cell = [
            count / tones,
            seats.amax(1, keepdim=True) / 4,
            seats.sum(1, keepdim=True) / count,
        ]
        features += [ratio.log().clamp(-3, 3).expand_as(level) for ratio in of_cell]
        features.append(torch.full_like(level, math.log(tones / 48) / 2))

        devices = self.device(torch.stack(features, -1))
        for layer in self.among_devices:
            devices = layer(devices, present > 0)
        liking = (fade[:, :, None] * torch.tensor(_FOCUS)[:, None]).softmax(-1)
        member, newcomer, own = self.parts(_normed(devices)).chunk(3, -1)
        return Devices(member, newcomer, own, fade, liking, present, seats)

    def play(self, cells: Devices, plays: int = 1, explore: bool = False) -> tuple[Tensor, Tensor]:
        """Place every device: by the best scores, or `plays` times by softmax.

        Return the clusters, [cell, play, device], and the log of each one's probability.
        """
        (batch, devices), clusters = cells.present.shape, cells.seats.shape[1]
        actions = torch.zeros(batch, plays, devices, dtype=torch.int64)
        log_probs, count = torch.zeros(actions.shape), torch.zeros(batch, plays, 1, clusters)
        for i in range(devices):
            now, shape = slice(i, i + 1), (batch, plays, i, self.hidden)
            pairs = self._pairs(cells, now, slice(i)).expand(shape)
            members = torch.zeros(batch, plays, clusters, self.hidden)
            members.scatter_add_(2, actions[:, :, :i, None].expand(shape), pairs)
            scores = self._decode(cells, now, members[:, :, None], count)[0].log_softmax(-1)
            action = (scores + (gumbel(scores) if explore else 0)).argmax(-1, keepdim=True)
            actions[..., now], log_probs[..., now] = (
                action[..., 0],
                scores.gather(-1, action)[..., 0],
            )
            count += torch.arange(clusters) == action
        return actions, log_probs

    def replay(self, cells: Devices, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores and the last layer at every step of these plays, all steps at once."""
        devices, every = actions.shape[-1], slice(None)
        joined = nn.functional.one_hot(actions, cells.seats.shape[1]).float()
        pairs = self._pairs(cells, every, every) * torch.ones(devices, devices).tril(-1)[..., None]
        members = torch.einsum("bpjc,bijh->bpich", joined, pairs)
        return self._decode(cells, every, members, joined.cumsum(2) - joined)

    def _pairs(self, cells: Devices, new: slice, old: slice) -> Tensor:
        """Embed [cell, newcomer, member], with how each fares on the tones that the other likes."""
        theirs = torch.einsum("bit,bjft->bijf", cells.fade[:, new], cells.liking[:, old])
        its = torch.einsum("bift,bjt->bijf", cells.liking[:, new], cells.fade[:, old])
        both = cells.as_newcomer[:, new, None] + cells.as_member[:, None, old]
        return (self.overlap(torch.cat([theirs, its], -1)) + both).relu_()

    def _decode(
        self, cells: Devices, new: slice, members: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Score [cell, play, device, cluster]. Empty clusters are alike: only the first is open."""
        seats = cells.seats[:, None, None]
        free = seats - count
        filled = [count == 0, count == 1, free == 0, free == 1, count / 4, free / 4]
        first = self.members(members) + self.filled(torch.stack(filled, -1))
        first = first.add_(cells.own[:, None, new, None]).relu_()
        weight = ((seats > 0) / (seats > 0).sum(-1, keepdim=True))[..., None]
        last = self.second(first).add_(self.context((first * weight).sum(-2, keepdim=True))).relu_()
        allowed = (free > 0) & ((count > 0) | ((count == 0).cumsum(-1) == 1))
        return torch.where(allowed, 4 * self.score(last)[..., 0], MASKED), last
