"""A network that schedules from the raw channels: `NomaUplinkTTI-v0`'s observation and no more.

An *encoder* reads a cell once, and embeds each pair of a tone and a cluster. A *decoder* then goes
through the tones in order, and scores the clusters from those embeddings and from running sums of
its own choices. The weights are shared across tones and clusters, so they fit any number of both.

The one formula built in is the SNR that a target needs on n flat tones, with no interference. SNRs
are shown relative to it. What interference costs, and what a tone is worth, must be learned. Where
all SNRs are far above it, only their ratios tell, and a `relative` network sees those too.

Tensors are [cell, tone, cluster, member or feature]. Several plays of a cell add an axis after it.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from nomagym.observations.raw import DEVICE_COLUMNS, PER_50_DB, QUEUE_COLUMNS
from nomagym_agents.policies.networks import MASKED, Facts, Network, dense, gumbel, merged, unmasked
from nomagym_agents.tones.raw_decoder import decode_plays

_AT_ONCE = 20_000  # numbers of observation: 8 of the paper's cells, whose encoding fits the cache
ABSENT = 99  # taken from the ln SNR of an empty seat, so that it is never the best
_BEST = (2, 4, 8)  # a `relative` network sees each device on this many of its best tones
_KEYS = 16  # measures by which a tone is compared with the later ones, of each of two kinds


class Encoded(NamedTuple):
    """What the decoder needs of a batch of cells."""

    log_snr: Tensor
    target: Tensor  # in nats a symbol; this and the next two have one tone
    member: Tensor  # 1 where a seat is taken
    present: Tensor  # 1 where a cluster is not masked; it has one member
    pairs: Tensor


class Plays(NamedTuple):
    """Assignments, [cell, play, tone], with the decoder's inputs and scores at each step."""

    actions: Tensor
    held: Tensor
    scores: Tensor


def _needed(target: Tensor, tones: Tensor | float) -> Tensor:
    """Return e^(target / n) - 1: the SINR on each of n flat tones that meets the target."""
    return (target / tones).clamp(1e-3, 40).exp() - 1


def margins(log_snr: Tensor, target: Tensor, tones: Tensor | float) -> list[Tensor]:
    """Return ln(SNR / (n x `_needed`)), on a fine and a coarse scale."""
    margin = log_snr - (tones * _needed(target, tones)).log()
    return [0.7 * margin.clamp(-1.5, 2.5), 0.25 * margin.clamp(-4, 12)]


def _behind_best(log_snr: Tensor, member: Tensor) -> Tensor:
    """Return how far each is behind the best in the same seat of any cluster, from 1 down to -1."""
    best = (log_snr - ABSENT * (1 - member)).amax(2, keepdim=True)
    return 1 + 0.5 * (log_snr - best).clamp(-4, 0)


def _ratios(log_snr: Tensor, member: Tensor) -> list[Tensor]:
    """Return each SNR over its cluster's sum, and that sum over the largest, on two scales."""
    heard = ((log_snr.exp() * member).sum(-1, keepdim=True) + 1e-12).log()
    behind = heard - heard.amax(2, keepdim=True)
    within = (1 + 0.25 * (log_snr - heard).clamp(min=-12)) * member
    return [within, 1 + behind.clamp(min=-2), 1 + 0.2 * behind.clamp(min=-15)]


def _on_best_tones(log_snr: Tensor, target: Tensor, member: Tensor) -> list[Tensor]:
    tones = int(log_snr.shape[1])
    best, counts = log_snr.topk(min(_BEST[-1], tones), 1).values, [min(n, tones) for n in _BEST]
    parts = (margins(best[:, :n].mean(1, keepdim=True), target, float(n)) for n in counts)
    return [part * member for both in parts for part in both]


def _from_here_on(values: Tensor) -> Tensor:
    return values.flip(1).cumsum(1).flip(1)


class SeatNetwork(Network):
    """Reads clusters of up to `size` seats, each with its SNRs and `columns` more numbers."""

    def __init__(self, size: int, columns: int, hidden: int) -> None:
        super().__init__()
        self.size, self.columns, self.hidden = size, columns, hidden

    def facts(self) -> Facts:
        columns = [*DEVICE_COLUMNS, *QUEUE_COLUMNS][: self.columns]
        return {"kind": self.kind, "size": self.size, "columns": columns, "hidden": self.hidden}

    @classmethod
    def blank(cls, facts: Facts) -> Self:
        return cls(facts["size"], len(facts["columns"]), facts["hidden"])

    def seats(self, observations: Tensor, tones: int) -> Tensor:
        """Return [observation, cluster, seat, tones + columns]. An export may get no rows."""
        width = tones + self.columns
        clusters = int(observations.shape[1]) // (self.size * width)
        return observations[:, :-1].reshape(-1, clusters, self.size, width)


class RawScores(SeatNetwork):
    """Scores for giving each tone to each cluster."""

    kind = "raw"

    def __init__(self, size: int, columns: int, hidden: int, relative: bool = False) -> None:
        super().__init__(size, columns, hidden)
        self.relative, ratios = relative, relative * (size + 2)
        own = size * (columns + 9) + 2 + ratios + relative * size * 2 * len(_BEST)
        self.narrow = narrow = max(hidden * 3 // 4, 1)  # the decoder runs once for every play
        wide, relu = 2 * hidden, nn.ReLU()
        self.cluster = nn.Sequential(dense(own, wide), relu, dense(wide, hidden), relu)
        self.among_clusters = nn.Sequential(dense(3 * hidden, wide), relu, dense(wide, wide, 1))
        self.pair, self.keys = dense(4 * size + ratios, hidden), dense(hidden, 2 * _KEYS, 1)
        self.rivals = dense(wide, 2 * _KEYS + hidden, 0.3)
        self.own, self.ahead = dense(hidden, hidden, 1), dense(2 * _KEYS, hidden, 0.5)
        self.position, self.embedding = dense(2, hidden, 0.5), dense(hidden, narrow, 1)
        self.held = dense((8 + 2 * relative) * size + 3, narrow, 1)
        self.context = dense(narrow, narrow, 0.5)
        self.second, self.score = dense(narrow, narrow), dense(narrow, 1, 0.05)

    def facts(self) -> Facts:
        return super().facts() | ({"relative": True} if self.relative else {})

    @classmethod
    def blank(cls, facts: Facts) -> Self:
        relative = facts.get("relative") is True
        return cls(facts["size"], len(facts["columns"]), facts["hidden"], relative)

    def decide(self, observations: Tensor, tones: int) -> Tensor:
        """Return [observation, tone]: the best-scored cluster for each tone in turn."""
        if torch.jit.is_tracing():  # for an export, which must not fix the size of the batch
            return self.play_plainly(self.encode(observations, tones)).actions[:, 0]
        parts = observations.split(max(_AT_ONCE // observations.shape[1], 1))
        encoded = zip(*(self.encode(part, tones) for part in parts), strict=True)
        return self.play(Encoded(*map(torch.cat, encoded))).actions[:, 0]

    def encode(self, observations: Tensor, tones: int) -> Encoded:
        """Read a batch of observations."""
        seats = self.seats(observations, tones)
        log_snr = (seats[..., :tones] / PER_50_DB).permute(0, 3, 1, 2).contiguous()
        columns = seats[..., tones:].unsqueeze(1)
        member, target = columns[..., 0], ((2 * columns[..., 2]).exp() - 1) * math.log(2)
        present = unmasked(member[:, 0, :, 0] > 0)[:, None, :, None].float()
        count = present.sum(2, keepdim=True)
        level = log_snr.mean(1, keepdim=True)
        fade = (log_snr - level).clamp(min=-3)

        devices = [
            0.15 * level.clamp(min=-5),
            0.5 * (target + 0.01).log(),
            _behind_best(level, member),
        ]
        devices += [fade.amax(1, keepdim=True), fade.abs().mean(1, keepdim=True)]
        devices += margins(level + 1, target, 1.0) + margins(level + 1, target, 4.0)
        described = torch.cat([torch.stack(devices, -1) * member[..., None], columns], -1)
        sizes = [(count * (4 / tones)).log() * present, math.log(tones / 48) * present]
        if self.relative:
            sizes += _ratios(level, member) + _on_best_tones(log_snr, target, member)
        own = self.cluster(torch.cat([merged(described), *sizes], -1)) * present
        mean, most = own.sum(2, keepdim=True) / count, own.amax(2, keepdim=True)
        cluster = self.among_clusters(torch.cat([own, mean.expand_as(own), most - own], -1))

        parts = fade, _behind_best(log_snr, member), *margins(log_snr, target, 1.0)
        ratios = _ratios(log_snr, member) if self.relative else []
        gains = torch.cat([part * member for part in parts] + ratios, -1)
        pair = (self.pair(gains) + cluster[..., : self.hidden]).relu_() * present
        tone = pair.sum(2, keepdim=True) / count
        rivals = self.rivals(torch.cat([tone, tone - tone.mean(1, keepdim=True)], -1))
        ahead = self._against_later_tones(self.keys(pair) + rivals[..., : 2 * _KEYS])
        left = torch.arange(tones, 0, -1.0)[:, None, None]
        position = self.position(torch.cat([2 * left / tones - 1, 0.5 * left.log() - 1], -1))
        of_tone = rivals[..., 2 * _KEYS :] + position
        pair = self.own(pair) + self.ahead(ahead) + cluster[..., self.hidden :] + of_tone
        return Encoded(log_snr, target, member, present, self.embedding(pair.relu_()))

    def play(self, cells: Encoded, plays: int = 1, temperature: float = 0.0) -> Plays:
        """Decode each cell: by the best scores, or `plays` times by softmax at a temperature."""
        scores = torch.zeros(len(cells.pairs), plays, *cells.pairs.shape[1:3])
        noise = temperature * gumbel(scores) if temperature else scores.clone()
        held = torch.empty(*scores.shape, self.held.in_features)
        played = Plays(torch.zeros(scores.shape[:-1], dtype=torch.int64), held, scores)
        layers = self.held, self.second, self.context, self.score
        weights = [torch.cat([layer.bias[None], layer.weight.T]) for layer in layers]
        decode_plays(_arrays(*cells), _arrays(*weights), *_arrays(noise, *played))
        return played

    def play_plainly(self, cells: Encoded) -> Plays:
        """Return `play(cells)` by torch alone, as an export must."""
        _, tones, clusters, _ = cells.pairs.shape
        total = logs = torch.zeros_like(cells.target)
        count, steps = total[..., :1], []
        for tone in range(int(tones)):
            log_snr = cells.log_snr[:, tone : tone + 1]
            held = self._describe_held(cells, log_snr, count, total, logs)
            scores, _ = self._decode(cells.pairs[:, tone : tone + 1], cells.present, held)
            action = scores.argmax(-1)
            got = (action[..., None] == torch.arange(clusters))[..., None].float()
            count, total, logs = count + got, total + got * log_snr.exp(), logs + got * log_snr
            steps.append((action, held, scores))
        return Plays(*(torch.stack(parts, 2) for parts in zip(*steps, strict=True)))

    def replay(
        self, cells: Encoded, actions: Tensor, held: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the scores and the last layer at every step of these plays, all tones at once."""
        cells = Encoded(*(part.unsqueeze(1) for part in cells))
        if held is None:
            got = nn.functional.one_hot(actions, cells.pairs.shape[-2])[..., None].float()
            sums = (_before(got * part) for part in (1, cells.log_snr.exp(), cells.log_snr))
            held = self._describe_held(cells, cells.log_snr, *sums)
        return self._decode(cells.pairs, cells.present, held)

    def _against_later_tones(self, keys: Tensor) -> Tensor:
        """Return each tone's lead over a soft maximum of the rest, and soft counts of the rest."""
        merit = 2 * keys[..., :_KEYS]
        merit = (merit - merit.detach().amax(1, keepdim=True)).clamp(min=-12)
        lead = (merit - _from_here_on(merit.exp()).log()).clamp(min=-8)
        good = _from_here_on((2 * keys[..., _KEYS:] - 2).sigmoid())
        return torch.cat([0.5 * lead + 1, (1 + good).log() - 1], -1)

    def _decode(self, pairs: Tensor, present: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        first = (self.held(held) + pairs).relu_()
        mean = (first * (present / present.sum(-2, keepdim=True))).sum(-2, keepdim=True)
        last = self.second(first).add_(self.context(mean)).relu_()
        return (4 * self.score(last) + (1 - present) * MASKED)[..., 0], last

    def _describe_held(
        self, cells: Encoded, log_snr: Tensor, count: Tensor, total: Tensor, logs: Tensor
    ) -> Tensor:
        """Describe the tones that each cluster holds, and the same with this tone added.

        `total` and `logs` are each member's sums of SNR and of ln SNR, over those `count` tones.
        """
        parts = [count.clamp(max=1), 2 / (count + 1) - 1, 0.5 * (count + 1).log()]
        added, sinrs = (count + 1, total + log_snr.exp(), logs + log_snr), []
        for n, snr, log in ((count, total, logs), added):
            shown, n = cells.member * n.clamp(max=1), n.clamp(min=1)
            spread = 2 * ((snr / n + 1e-12).log() - log / n).clamp(0, 3)
            per_tone = 2 * (cells.target / n).clamp(max=1.5)
            parts += [x * shown for x in (spread, per_tone, *margins(log / n, cells.target, n))]
            if self.relative:
                sinrs.append(0.3 * _needed(cells.target, n).log().clamp(max=12) * shown)
        return torch.cat(parts + sinrs, -1)


def _before(values: Tensor) -> Tensor:
    """Sum [cell, play, tone, ...] over the earlier tones."""
    return torch.cat([torch.zeros_like(values[:, :, :1]), values[:, :, :-1].cumsum(2)], 2)


def _arrays(*tensors: Tensor) -> Any:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)
