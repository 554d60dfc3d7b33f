"""One NB-IoT episode, played without Gymnasium."""

import os
from typing import Any

import numpy as np

from nomagym.arrays import Records, whole
from nomagym.errors import InputError
from nomagym.files.atomic import write_bytes
from nomagym.files.table import csv_bytes
from nomagym.files.text import checked_path
from nomagym.model.grants import CLASSES, Grant
from nomagym.nb_iot.carriers import Carriers
from nomagym.nb_iot.layout import LOGGED
from nomagym.nb_iot.simulator import WAIT
from nomagym.nb_iot.view import View
from nomagym.scenarios.scenario import ScenarioLike, load_scenario
from nomagym.traffic.ledger import Ledger

LOG_FORMAT_VERSION = 1


class Account:
    """What has happened so far in one row of a batch."""

    __slots__ = ("_carriers", "_row")

    def __init__(self, carriers: Carriers, row: int) -> None:
        self._carriers, self._row = carriers, row

    @property
    def view(self) -> View:
        """What the scheduler knows."""
        return View(self._carriers, self._row)

    @property
    def done(self) -> bool:
        """Whether all `ttis` subframes have passed."""
        return not self._carriers.running[self._row]

    @property
    def reward(self) -> float:
        """The sum of the subframes' rewards."""
        return float(self._carriers.totals()[0][self._row])

    @property
    def log(self) -> Records:
        """A record for each grant. Times are subframes, and an end is the last one used."""
        return self._carriers.log(self._row)

    def ledger(self, *, urllc: bool, coverage: int | None = None) -> Ledger:
        """Return the account of the URLLC or the mMTC packets, in one coverage class or in all."""
        if coverage is not None and not 0 <= whole("coverage", coverage) < CLASSES:
            raise InputError(f"coverage = {coverage}: expected 0 to {CLASSES - 1}")
        return self._carriers.ledger(self._row, urllc, coverage)

    def write_log(self, path: str | os.PathLike[str]) -> None:
        """Write `log` as CSV, with `decoded` as 0 or 1."""
        rows = [
            [*fields, int(decoded), LOG_FORMAT_VERSION] for *fields, decoded in self.log.tolist()
        ]
        write_bytes(checked_path(path), csv_bytes([*LOGGED, "format_version"], rows))


class Carrier(Account):
    """One episode. A seed gives the devices, packets and fading of an environment with that seed.

    Other keywords override the scenario's settings.
    """

    __slots__ = ()

    def __init__(
        self,
        scenario: ScenarioLike = "nb-iot",
        seed: np.random.Generator | int = 0,
        **settings: Any,
    ) -> None:
        rng = seed if isinstance(seed, np.random.Generator) else whole("seed", seed, 0)
        super().__init__(Carriers(load_scenario(scenario, **settings), 1, skips=False), 0)
        self._carriers.start(0, np.random.default_rng(rng))

    def play(self, grant: Grant | None) -> float:
        """Send a grant, or wait for one subframe. Return the reward of the subframes that pass.

        An illegal grant raises an `InputError` that names the rule, and changes nothing.
        """
        if self.done:
            raise InputError("the episode is over: make a new Carrier")
        if grant is not None and (fault := self.view.fault(grant)):
            raise InputError(fault)
        before = self.reward
        self._carriers.play(np.array([grant or [WAIT] * len(Grant._fields)], np.int64))
        return self.reward - before
