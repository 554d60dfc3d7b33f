"""The agent that plays a network for the clusters, and then another for the tones."""

import pkgutil
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from nomagym import Cell, InputError, Scenario
from nomagym.arrays import Ints
from nomagym.engine import CellBatch
from nomagym.envs.joint import Joint, by_papers_rule
from nomagym.envs.steppers import Stepper
from nomagym.observations.raw import DEVICE_COLUMNS
from nomagym_agents.agent import Agent
from nomagym_agents.joint.network import ClusteringScores
from nomagym_agents.policies.compact_policy import CompactPolicy, CompactScores
from nomagym_agents.policies.networks import Facts, Network, blank_among
from nomagym_agents.policies.player import Player
from nomagym_agents.policies.trained import Graph, Trained
from nomagym_agents.tones.policy import TONE_POLICIES, TonePolicy


class JointScores(Network):
    """A network that forms the clusters, with the one that then gives out the tones."""

    kind = "joint"

    def __init__(self, hidden: int, tones: Network) -> None:
        super().__init__()
        self.hidden, self.clusters, self.tones = hidden, ClusteringScores(hidden), tones

    def facts(self) -> Facts:
        own = {"kind": self.kind, "columns": list(DEVICE_COLUMNS), "hidden": self.hidden}
        return own | {"tones": self.tones.facts()}

    @classmethod
    def blank(cls, facts: Facts) -> Self:
        return cls(facts["hidden"], blank_among(TONE_POLICIES, facts["tones"]))


def checked_tone_policy(name: object, agent: Agent) -> TonePolicy:
    """Return the agent that the setting `tone_policy` names."""
    if not isinstance(agent, TonePolicy):
        raise InputError(
            f"tone_policy = {name!r}: expected a network that gives out tones, such as ppo, "
            "imitation-raw or a run folder of theirs"
        )
    return agent


class JointPolicy(Player, Trained):
    """Places the devices from `NomaJoint-v0`'s observation. Another policy then gives the tones."""

    network: JointScores

    def __init__(self, network: JointScores, tone_policy: Any = None) -> None:
        """`tone_policy` names other trained weights for the tones than the ones that it holds."""
        self.network, self.tone_policy = network, TONE_POLICIES[type(network.tones)](network.tones)
        if tone_policy is not None:
            load = pkgutil.resolve_name("nomagym_agents:load")  # the registry builds on this
            self.tone_policy = checked_tone_policy(tone_policy, load(tone_policy))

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

    def graph(self, scenario: Scenario) -> Graph:
        raise InputError(
            "this policy cannot be exported: it is two networks, and the one for the tones sees "
            "the chosen clusters through another environment's observation"
        )


class CompactJointScores(CompactScores):
    """One network for the devices' steps and the tones', on `NomaJoint-v0`'s compact rows."""

    kind, env_id, placing = "compact-joint", "NomaJoint-v0", True


class CompactJointPolicy(CompactPolicy):
    """Plays it."""

    def stepper(self, cells: Sequence[Cell]) -> Stepper:
        return super().stepper(list(map(by_papers_rule, cells)))

    def stepper_on(self, batch: CellBatch) -> Stepper:
        return Joint(batch, self.network.sizes["queues"], observation="compact")


POLICIES = {JointScores: JointPolicy, CompactJointScores: CompactJointPolicy}
