"""Baselines, trained policies and the upper bound."""

from nomagym_agents.agent import Agent
from nomagym_agents.bound import upper_bound
from nomagym_agents.minari_export import export_minari
from nomagym_agents.registry import load

__all__ = ["Agent", "export_minari", "load", "upper_bound"]
