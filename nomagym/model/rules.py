"""How an assignment becomes a reward."""

from typing import Annotated, Any

from pydantic import Field

from nomagym.settings import Settings, choice, function, part

POWER_RULES = ("convex", "cvxpy", "equal", "waterfilling", "per-tone", "p5")


class Rules(Settings):
    """The power rule, the receiver's impairments and the objective. Defaults are the paper's."""

    power: Annotated[Any, part("power rule", *POWER_RULES)] = "convex"
    """How powers are set: a built-in rule's name, or a function of a `ClusterProblem`."""
    urllc_penalty: float = Field(default=2.0, ge=0, le=1e6)
    """Reward lost for each URLLC miss."""
    mmtc_penalty: float = Field(default=1.0, ge=0, le=1e6)
    """Reward lost for each mMTC miss."""
    penalty: Annotated[str, choice("penalty", "count", "shortfall")] = "count"
    """`count` charges a miss in full; `shortfall` charges the missing fraction."""
    utility: Annotated[str, choice("utility", "rate", "log-rate")] = "rate"
    """What a device's rate earns: `rate`, or `log-rate` for proportional fairness."""
    energy_price: float = Field(default=0.0, ge=0, le=1e6)
    """Reward lost for each watt transmitted."""
    reward: Annotated[Any, function("an Outcome")] = None
    """A function of an `Outcome`, to replace the whole reward."""
    sic_residual: float = Field(default=0.0, ge=0, le=1)
    """The fraction of each decoded signal that is left as interference."""
    max_bps_per_hz: float | None = Field(default=None, gt=0, le=1000)
    """A cap on what one device carries on one tone."""
