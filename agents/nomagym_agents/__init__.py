"""Baselines, trained policies and the upper bound."""

from typing import TYPE_CHECKING, Any

from nomagym_agents.agent import Agent
from nomagym_agents.bound import upper_bound
from nomagym_agents.minari_export import export_minari
from nomagym_agents.onnx_export import export_onnx
from nomagym_agents.policies.player import from_policy
from nomagym_agents.registry import load

if TYPE_CHECKING:
    from nomagym_agents.policies.cluster_network import ClusterNetwork

__all__ = [
    "Agent",
    "ClusterNetwork",
    "export_minari",
    "export_onnx",
    "from_policy",
    "load",
    "upper_bound",
]


def __getattr__(name: str) -> Any:
    if name != "ClusterNetwork":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from nomagym_agents.policies.cluster_network import ClusterNetwork  # it loads torch

    return ClusterNetwork
