"""Paired evaluation of agents, with intervals and reports; and the benchmark."""

from nomagym_evaluate.curves import Curve, vary
from nomagym_evaluate.evaluation import evaluate
from nomagym_evaluate.results import Results
from nomagym_evaluate.suite.scores import Scores
from nomagym_evaluate.suite.scoring import bench

__all__ = ["Curve", "Results", "Scores", "bench", "evaluate", "vary"]
