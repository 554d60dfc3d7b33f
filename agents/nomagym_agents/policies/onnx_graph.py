"""Turning a policy's network into an ONNX graph from observations to actions."""

import io
import warnings
from collections.abc import Callable

import onnx
import torch
from torch import Tensor, nn

from nomagym import InputError, Scenario
from nomagym.observations.device import COLUMNS
from nomagym.observations.lookahead.features import row_width
from nomagym.observations.raw import device_columns
from nomagym_agents.agent import Agent
from nomagym_agents.policies.device_policy import DevicePolicy
from nomagym_agents.policies.learned import JointPolicy, TonePolicy, TTIPolicy, check_queues

FORMAT_VERSION = 1
_OPSET = 17


class _Graph(nn.Module):
    def __init__(self, network: nn.Module, decide: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.network, self._decide = network, decide

    def forward(self, observation: Tensor) -> Tensor:
        return self._decide(observation)


def graph_of(policy: Agent, scenario: Scenario, name: object) -> tuple[bytes, str]:
    """Return the file's contents, and the id of the environment whose observations it takes."""
    if isinstance(policy, JointPolicy):
        raise InputError(
            f"{name} cannot be exported: it is two networks, and the one for the tones sees the "
            "chosen clusters through another environment's observation"
        )
    if not isinstance(policy, TonePolicy | TTIPolicy | DevicePolicy):
        raise InputError(
            f"{name} is not a network from an observation to an action, so it cannot be exported; "
            "give a shipped policy such as ppo or imitation-raw, or a run folder"
        )
    if isinstance(policy, DevicePolicy) != scenario.grant_free:
        cure = "a scheduled scenario" if scenario.grant_free else "the scenario 'grant-free'"
        raise InputError(f"{name} does not play {scenario.access} access: export it for {cure}")
    if isinstance(policy, DevicePolicy):
        env_id, (size, decide) = "grant-free", _per_device(policy, scenario)
    elif isinstance(policy, TonePolicy):
        env_id, (size, decide) = "NomaUplink-v0", _per_tone(policy, scenario)
    else:
        env_id, (size, decide) = "NomaUplinkTTI-v0", _per_tti(policy, scenario)
    file, names = io.BytesIO(), ["observation", "action"]
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        # Tracing needs no library but onnx, and unrolls the decoder quickly.
        torch.onnx.export(
            _Graph(policy.network, decide),
            (torch.zeros(2, size),),
            file,  # type: ignore[arg-type]
            input_names=names[:1],
            output_names=names[1:],
            dynamic_axes={name: {0: "batch"} for name in names},
            opset_version=_OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    onnx.helper.set_model_props(model, {"format_version": str(FORMAT_VERSION), "env_id": env_id})
    return model.SerializeToString(), env_id


def _per_device(policy: DevicePolicy, s: Scenario) -> tuple[int, Callable[[Tensor], Tensor]]:
    policy.check_levels(s)
    return s.tones + len(COLUMNS), lambda observations: policy.network(observations).argmax(-1)


def _per_tone(policy: TonePolicy, s: Scenario) -> tuple[int, Callable[[Tensor], Tensor]]:
    check_queues(policy.queues, s.has_queues)
    network, width = policy.network, row_width(s.has_queues)

    def decide(observations: Tensor) -> Tensor:
        table = observations.reshape(-1, s.cluster_count, width)
        return network.of_table(table[..., : network.width]).argmax(-1)

    return s.cluster_count * width, decide


def _per_tti(policy: TTIPolicy, s: Scenario) -> tuple[int, Callable[[Tensor], Tensor]]:
    check_queues(policy.queues, s.has_queues)
    policy.check_size(s.max_cluster_size)
    network, width = policy.network, s.tones + device_columns(s.has_queues)

    def decide(observations: Tensor) -> Tensor:
        """Drop any columns that the network does not read, and add any empty seats that it does."""
        seats = observations[:, :-1].reshape(-1, s.cluster_count, s.max_cluster_size, width)
        seats = seats[..., : s.tones + network.columns]
        empty = [torch.zeros_like(seats[:, :, :1])] * (network.size - s.max_cluster_size)
        flat = torch.cat([seats, *empty], 2).flatten(1)
        return network.decide(torch.cat([flat, observations[:, -1:]], 1), s.tones)

    return s.cluster_count * s.max_cluster_size * width + 1, decide
