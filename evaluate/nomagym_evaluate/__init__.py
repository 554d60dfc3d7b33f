"""Paired evaluation of agents, with intervals and reports."""

from nomagym_evaluate.evaluation import evaluate
from nomagym_evaluate.results import Results

__all__ = ["Results", "evaluate"]
