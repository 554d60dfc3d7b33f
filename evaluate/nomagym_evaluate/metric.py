"""How one metric is written."""

from typing import NamedTuple

from nomagym.rendering.tables import widened
from nomagym_evaluate.statistics import Estimate


class Metric(NamedTuple):
    """A metric's heading and number format."""

    heading: str
    form: str
    scale: float = 1.0
    out_of: str = ""  # follows a count, as in " of 12"

    def mean(self, value: Estimate) -> str:
        """Return the mean as text."""
        return self._numbers(value)[0] + self.out_of

    def interval(self, value: Estimate) -> str:
        """Return the interval as text."""
        return "" if value.low is None else "[{1}, {2}]".format(*self._numbers(value))

    def full(self, value: Estimate) -> str:
        """Return both."""
        return f"{self.mean(value)} {self.interval(value)}".strip()

    def _numbers(self, value: Estimate) -> list[str]:
        largest = max(abs(number or 0) for number in value) * self.scale
        form = widened(self.form, largest)
        return ["-" if number is None else format(number * self.scale, form) for number in value]
