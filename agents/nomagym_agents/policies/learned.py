"""The agents that play nomagym's own networks, taking the best-scored action at every step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from nomagym import Cell, InputError
from nomagym.arrays import Ints
from nomagym.engine import CellBatch
from nomagym.envs.joint import Joint, by_papers_rule
from nomagym.envs.steppers import PerTone, PerTTI, Stepper
from nomagym.observations.lookahead.features import FEATURES
from nomagym.observations.raw import DEVICE_COLUMNS
from nomagym_agents.agent import Agent
from nomagym_agents.policies.device_network import DeviceScores
from nomagym_agents.policies.device_policy import DevicePolicy
from nomagym_agents.policies.joint_network import JointScores, ToneNetwork
from nomagym_agents.policies.networks import ClusterScores, LinearScores, MatrixScores
from nomagym_agents.policies.player import Player
from nomagym_agents.policies.raw_network import RawScores
from nomagym_agents.policies.weights import Network


class TonePolicy(Player):
    """A policy for `NomaUplink-v0`'s features. It serves any number of devices and tones, any K."""

    def __init__(self, network: ClusterScores | LinearScores) -> None:
        self.network, self.queues = network, network.width > len(FEATURES)

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        return self.stepper_on(self.batch_of(cells))

    def batch_of(self, cells: Sequence[Cell]) -> CellBatch:
        """Return the cells in a batch that this policy can read."""
        check_queues(self.queues, cells[0].queues is not None)
        return CellBatch.of(cells)

    def stepper_on(self, batch: CellBatch) -> Stepper:
        """Return what gives this policy its observations of such a batch."""
        return PerTone(batch, self.queues)

    @torch.inference_mode()
    def choose(self, stepper: Stepper) -> Ints:
        return self.network(torch.from_numpy(stepper.observations)).numpy().argmax(-1)


class TTIPolicy(Player):
    """A policy for `NomaUplinkTTI-v0`. It serves clusters up to the size it was trained on."""

    def __init__(self, network: MatrixScores | RawScores) -> None:
        self.network, self.queues = network, network.columns > len(DEVICE_COLUMNS)

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        return self.stepper_on(self.batch_of(cells))

    def batch_of(self, cells: Sequence[Cell]) -> CellBatch:
        """Return the cells in a batch that this policy can read."""
        self.check_size(max(cell.max_cluster_size for cell in cells))
        check_queues(self.queues, cells[0].queues is not None)
        return CellBatch.of(cells, size=self.network.size)

    def stepper_on(self, batch: CellBatch) -> Stepper:
        """Return what gives this policy its observations of such a batch."""
        return PerTTI(batch, self.queues)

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


class JointPolicy(Player):
    """Places the devices from `NomaJoint-v0`'s observation. Another policy then gives the tones."""

    def __init__(self, network: JointScores) -> None:
        self.network, self.tone_policy = network, tone_policy_of(network.tones)

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        return Joint(self.tone_policy.batch_of(list(map(by_papers_rule, cells))), queues=False)

    @torch.inference_mode()
    def choose(self, stepper: Stepper) -> Ints:
        """Return [row, turn]: the cluster of every device, all at once."""
        batch, network = stepper.batch, self.network.clusters
        cells = network.encode(torch.from_numpy(stepper.observations), batch.clusters, batch.tones)
        return network.play(cells)[0][:, 0].numpy()

    def play(self, stepper: Any) -> Ints:
        stepper.begin(np.arange(stepper.batch.rows))
        stepper.place_all(self.choose(stepper))
        return self.tone_policy.play(self.tone_policy.stepper_on(stepper.batch))


def check_queues(needed: bool, present: bool) -> None:
    """Refuse cells without queues for a policy that reads them."""
    if needed and not present:
        raise InputError("this policy was trained with traffic, and these cells have no queues")


def policy_of(network: Network) -> Agent:
    """Return the agent that plays `network`."""
    if isinstance(network, DeviceScores):
        return DevicePolicy(network)
    return JointPolicy(network) if isinstance(network, JointScores) else tone_policy_of(network)


def tone_policy_of(network: ToneNetwork) -> TonePolicy | TTIPolicy:
    """Return the agent that plays a network which keeps the cell's clusters."""
    if isinstance(network, MatrixScores | RawScores):
        return TTIPolicy(network)
    return TonePolicy(network)
