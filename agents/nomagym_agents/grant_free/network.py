"""The network that every grant-free device runs on its own observation.

Two layers read each tone, and the second also sees what the device's tones have in common. The
weights fit any number of devices and tones, and one set of power levels. With `memory`, it also
reads what the device remembers.
"""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from nomagym import Scenario
from nomagym.limits import check_size
from nomagym.observations.device import COLUMNS
from nomagym_agents.grant_free.memory import OF_DEVICE, OF_TONE
from nomagym_agents.policies.networks import MASKED, Facts, Network, dense
from nomagym_agents.policies.own_network import OwnNetwork

_WAVES = 4  # by which a tone's distance from the device's home tone is shown


class DeviceScores(Network):
    """A score for silence, and for each tone at each of `levels_db`."""

    kind = "grant-free"

    def __init__(self, levels_db: list[float], hidden: int, memory: bool = False) -> None:
        super().__init__()
        self.levels_db, self.hidden, self.memory = list(levels_db), hidden, memory
        inputs, wide = (13 + OF_DEVICE, 2 * hidden) if memory else (12, hidden)
        self.device = nn.Sequential(dense(inputs, wide), nn.ReLU(), dense(wide, hidden, 1))
        self.tone = dense(7 + 2 * _WAVES + memory * OF_TONE, hidden)
        self.second = dense(hidden, hidden)
        self.context = dense(2 * hidden, hidden, 0.5)
        self.send, self.wait = dense(hidden, len(levels_db), 0.05), dense(hidden, 1, 0.05)

    def facts(self) -> Facts:
        sizes = {"levels_db": self.levels_db, "hidden": self.hidden}
        remembers = {"memory": True} if self.memory else {}
        return {"kind": self.kind, "columns": list(COLUMNS)} | sizes | remembers

    @classmethod
    def blank(cls, facts: Facts) -> Self:
        return cls(facts["levels_db"], facts["hidden"], facts.get("memory") is True)

    def for_tones(self, tones: int) -> Self:
        """Return the network for this many tones, which is always this one."""
        return self

    def forward(self, observations: Tensor, memory: Tensor | None = None) -> Tensor:
        """Map [device, tones + columns] to [device, action]. No `memory` is an episode's first."""
        tones = int(observations.shape[1]) - len(COLUMNS)
        snr_db, columns = 50 * observations[:, :tones], observations[:, tones:]
        urllc, packet, index, home, packets, urgency, last = columns.unbind(1)
        mean, best = snr_db.mean(1), snr_db.amax(1)
        # The factors and offsets bring each input to about -1 to 1 on the preset.
        own = [2 * urllc - 1, 6 * packet - 1.5, 3 * index - 1.5]
        own += [2 * packets - 1, 2 * urgency - 1, last]
        own += [last.abs(), (urgency + 0.02).log() + 1.5, (9 * index).sin(), (9 * index).cos()]
        own += [_level(mean), _level(best)]

        place = torch.arange(tones) / tones + torch.zeros_like(snr_db)
        turn = 2 * math.pi * (place - home[:, None])
        waves = [wave(k * turn) for k in range(1, _WAVES + 1) for wave in (torch.sin, torch.cos)]
        at_home = 2 * ((place - home[:, None]).abs() < 0.5 / tones).float()
        behind = (snr_db - best[:, None]).clamp(min=-15)
        of_tone = [
            _level(snr_db),
            (snr_db / 4 - 1).clamp(-2, 2),
            1 + behind / 4,
            (behind / 1.5).exp(),
        ]
        of_tone += [at_home, 2 * place - 1, (snr_db - mean[:, None]).clamp(min=-15) / 6, *waves]
        if self.memory:
            if memory is None:
                memory = torch.zeros_like(observations[:, :1]).repeat(
                    1, OF_DEVICE + OF_TONE * tones
                )
            own += [*memory[:, :OF_DEVICE].unbind(1), torch.full_like(mean, math.log(tones / 12))]
            of_tone += memory[:, OF_DEVICE:].split(tones, 1)
        device = self.device(torch.stack(own).T)
        first = (self.tone(torch.stack(of_tone).permute(1, 2, 0)) + device[:, None]).relu()
        context = self.context(torch.cat([first.mean(1), first.amax(1)], 1))
        send = 4 * self.send((self.second(first) + context[:, None]).relu()).flatten(1)
        send = send + (packets[:, None] <= 0).float() * MASKED
        return torch.cat([4 * self.wait(context.relu()) + math.log(tones), send], 1)


def _level(snr_db: Tensor) -> Tensor:
    return (snr_db.clamp(-20, 45) - 12) / 8


class DeviceNetwork(nn.Module):
    """`DeviceScores` with a critic, as a recipe's `network`. Spaces give the number of levels."""

    def __init__(self, observation_space: Any, action_space: Any, hidden: int = 64) -> None:
        super().__init__()
        levels = (int(action_space.n) - 1) // (observation_space.shape[0] - len(COLUMNS))
        self.scores = DeviceScores([0.0] * levels, hidden)
        self.value = nn.Sequential(
            dense(len(COLUMNS) + 1, hidden), nn.ReLU(), dense(hidden, 1, 0.1)
        )

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        level = _level(50 * observations[:, : -len(COLUMNS)].mean(1, keepdim=True))
        own = torch.cat([level, observations[:, -len(COLUMNS) :]], 1)
        return self.scores(observations), self.value(own)


class OwnDeviceScores(OwnNetwork):
    """Any network for one device's observation."""

    kind, memory = "own-grant-free", False
    built_in: ClassVar[dict[str, Any]] = {"shared": DeviceNetwork}

    @classmethod
    def sizes_of(cls, scenario: Scenario) -> dict[str, Any]:
        return {"tones": scenario.tones, "levels_db": list(scenario.power_levels_db)}

    def shape(self) -> tuple[int, int]:
        check_size(1, tones := self.sizes["tones"], 1, 1)
        self.levels_db = self.sizes["levels_db"]
        return tones + len(COLUMNS), 1 + tones * len(self.levels_db)

    def columns(self) -> list[str]:
        return list(COLUMNS)

    def allowed(self, observations: Tensor) -> Tensor:
        has_data = observations[:, self.sizes["tones"] + COLUMNS.index("packets"), None] > 0
        return has_data | (torch.arange(self.shape()[1]) == 0)

    def for_tones(self, tones: int) -> Self:
        """Return the network for this many tones."""
        return self.resized(tones=tones)
