"""Mean loss between a device and the base station."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nomagym.arrays import Floats

PathLoss = Callable[[Floats, np.random.Generator], Floats]  # distance_m -> loss in dB


@dataclass(frozen=True)
class LogDistance:
    """Loss in dB = reference_loss_db + 10 exponent log10(d / reference_m)."""

    exponent: float
    reference_loss_db: float = 0.0
    reference_m: float = 1.0

    def __call__(self, distance_m: Floats, rng: np.random.Generator) -> Floats:
        return self.reference_loss_db + 10 * self.exponent * np.log10(distance_m / self.reference_m)
