"""The two power rules that always spend the whole budget."""

import numpy as np

from nomagym.arrays import Floats
from nomagym.model.power.problem import ClusterProblem


def equal(problem: ClusterProblem) -> Floats:
    """Return 1 / n on each of n tones."""
    return np.full(problem.snr.shape, 1 / problem.snr.shape[1])


def waterfilling(problem: ClusterProblem) -> Floats:
    """From the last-decoded member to the first, water-fill each against those after it."""
    share, heard = np.zeros(problem.snr.shape), np.ones(problem.snr.shape[1])
    for j in reversed(range(len(share))):
        with np.errstate(divide="ignore", over="ignore"):
            share[j] = _pour(heard / problem.snr[j])
        heard += share[j] * problem.snr[j]
    return share


def _pour(floor: Floats) -> Floats:
    """Return max(level - floor, 0), at the level where that adds up to 1."""
    if np.isinf(floor).all():  # no usable tone
        return np.full(len(floor), 1 / len(floor))
    height = floor - floor.min()  # the floors themselves can dwarf the budget of 1
    level = ((1 + np.sort(height).cumsum()) / np.arange(1, len(floor) + 1)).min()
    return np.maximum(level - height, 0.0)
