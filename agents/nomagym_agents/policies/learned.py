"""The agents that play nomagym's own networks, taking the best-scored action at every step."""

from collections.abc import Sequence

import torch

from nomagym import Cell, InputError
from nomagym.arrays import Ints
from nomagym.engine import CellBatch
from nomagym.envs.steppers import PerTone, PerTTI, Stepper
from nomagym.observations.lookahead.features import FEATURES
from nomagym.observations.raw import DEVICE_COLUMNS
from nomagym_agents.policies.networks import ClusterScores, LinearScores, MatrixScores
from nomagym_agents.policies.player import Player
from nomagym_agents.policies.raw_network import RawScores
from nomagym_agents.policies.weights import Network


class TonePolicy(Player):
    """A policy for `NomaUplink-v0`'s features. It serves any number of devices and tones, any K."""

    def __init__(self, network: ClusterScores | LinearScores) -> None:
        self.network, self.queues = network, network.width > len(FEATURES)

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        check_queues(self.queues, cells[0].queues is not None)
        return PerTone(CellBatch.of(cells), self.queues)

    @torch.inference_mode()
    def choose(self, stepper: Stepper) -> Ints:
        return self.network(torch.from_numpy(stepper.observations)).numpy().argmax(-1)


class TTIPolicy(Player):
    """A policy for `NomaUplinkTTI-v0`. It serves clusters up to the size it was trained on."""

    def __init__(self, network: MatrixScores | RawScores) -> None:
        self.network, self.queues = network, network.columns > len(DEVICE_COLUMNS)

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        self.check_size(max(cell.max_cluster_size for cell in cells))
        check_queues(self.queues, cells[0].queues is not None)
        return PerTTI(CellBatch.of(cells, size=self.network.size), self.queues)

    def check_size(self, size: int) -> None:
        """Refuse clusters that are too large."""
        if size > self.network.size:
            raise InputError(
                f"this policy takes max_cluster_size up to {self.network.size}, not {size}"
            )

    @torch.inference_mode()
    def choose(self, stepper: Stepper) -> Ints:
        observations = torch.from_numpy(stepper.observations)
        return self.network.decide(observations, stepper.batch.tones).numpy()


def check_queues(needed: bool, present: bool) -> None:
    """Refuse cells without queues for a policy that reads them."""
    if needed and not present:
        raise InputError("this policy was trained with traffic, and these cells have no queues")


def policy_of(network: Network) -> TonePolicy | TTIPolicy:
    """Return the agent that plays `network`."""
    if isinstance(network, MatrixScores | RawScores):
        return TTIPolicy(network)
    return TonePolicy(network)
