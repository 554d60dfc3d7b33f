"""The yardstick: `best-fit`, with its settings chosen again and again by playing ahead."""

import numpy as np

from nomagym.arrays import Ints, Records
from nomagym.nb_iot.carriers import Carriers
from nomagym_agents.nb_iot.agent import play
from nomagym_agents.nb_iot.rules import BestFit
from nomagym_agents.options import whole_number

_SPREAD_DB, _SPREAD = 2.0, 0.5  # of a variant's margins, and of the logarithm of its other settings


class Foresight(BestFit):
    """Every `every_ms` it plays `variants` of the rule on copies of the carrier, and keeps the one
    that has earned most after `horizon_ms`. All go back to the rule itself after `every_ms`.

    The copies have the true arrivals, fading and luck, so no real scheduler could do this.
    """

    def __init__(self, variants: int = 8, every_ms: int = 50, horizon_ms: int = 200) -> None:
        super().__init__()
        self._variants = 1 + whole_number("variants", variants)
        self._every_ms = max(whole_number("every_ms", every_ms), 1)
        self._horizon_ms = max(whole_number("horizon_ms", horizon_ms), self._every_ms)

    def begin(self, carriers: Carriers) -> None:
        super().begin(carriers)
        self._usual, self._next_search = self.row_knobs[:1].copy(), np.zeros_like(carriers.rows)

    def grants(self, carriers: Carriers, rows: Ints) -> Ints:
        now = carriers.now
        for row in rows[now[rows] >= self._next_search[rows]].tolist():
            self.row_knobs[row] = self._best(carriers.copies(row, self._variants), int(now[row]))
            self._next_search[row] = now[row] + self._every_ms
        return super().grants(carriers, rows)

    def _best(self, copies: Carriers, now: int) -> Records:
        rng, variants = np.random.default_rng(now), self._usual.repeat(self._variants)
        for name in self.settings:
            draws = rng.standard_normal(self._variants - 1)
            if name.endswith("_db"):
                variants[name][1:] += _SPREAD_DB * draws
            else:
                variants[name][1:] *= np.exp(_SPREAD * draws)
        rule = BestFit()
        rule.begin(copies)
        rule.row_knobs = variants
        play(rule, copies, now + self._every_ms)
        rule.row_knobs = self._usual.repeat(self._variants)
        play(rule, copies, now + self._horizon_ms)
        return variants[copies.totals()[0].argmax()]
