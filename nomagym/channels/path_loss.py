"""Path loss. A model takes distances in metres and a generator, and returns losses in dB."""

from dataclasses import dataclass

import numpy as np

from nomagym.arrays import Floats, check_fields


@dataclass(frozen=True)
class LogDistance:
    """Loss in dB = reference_loss_db + 10 exponent log10(d / reference_m)."""

    exponent: float
    reference_loss_db: float = 0.0
    reference_m: float = 1.0

    def __post_init__(self) -> None:
        any_size = (-1e6, 1e6)
        check_fields(
            self, exponent=any_size, reference_loss_db=any_size, reference_m=(1e-300, 1e308)
        )

    def __call__(self, distance_m: Floats, rng: np.random.Generator) -> Floats:
        return self.reference_loss_db + 10 * self.exponent * np.log10(distance_m / self.reference_m)
