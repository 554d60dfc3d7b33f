"""Agents for grant-free access: baselines, the genie, and policies that all devices share."""
