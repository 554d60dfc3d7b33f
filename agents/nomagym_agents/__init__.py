"""Baselines, trained policies and the upper bound."""

from nomagym_agents.agent import Agent
from nomagym_agents.bound import upper_bound
from nomagym_agents.minari_export import export_minari
from nomagym_agents.onnx_export import export_onnx
from nomagym_agents.policies.player import from_policy
from nomagym_agents.registry import load

__all__ = ["Agent", "export_minari", "export_onnx", "from_policy", "load", "upper_bound"]
