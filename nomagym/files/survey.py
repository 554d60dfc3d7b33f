"""Surveys: field measurements of RSRP or path loss."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nomagym.arrays import Floats, Ints
from nomagym.errors import InputError
from nomagym.files.splits import split_range
from nomagym.files.table import Table, read_table

_LOSS = ("path_loss_db", "path_loss", "pathloss_db", "pathloss")
_RSRP = ("rsrp_dbm", "rsrp", "nrsrp_dbm", "nrsrp")
_LATITUDE, _LONGITUDE = ("lat", "latitude"), ("lon", "lng", "long", "longitude")
_LOSS_DB, _RSRP_DBM = (0, 250), (-200, 0)  # loggers write 0 and huge numbers for "no reading"


@dataclass(frozen=True, eq=False)
class Survey:
    """The usable rows of a survey."""

    path: Path
    is_rsrp: bool
    values: Floats  # [row]
    place: Ints  # [row]: rows from one position share a number, and the numbers are shuffled
    skipped: int

    def loss_db(self, split: str, reference_signal_dbm: float) -> Floats:
        """Return the path losses in one split. No position is in two splits."""
        places = split_range(self.place.max() + 1, split, self.path, "positions")
        values = self.values[(self.place >= places.start) & (self.place < places.stop)]
        return reference_signal_dbm - values if self.is_rsrp else values


def read_survey(source: str) -> Survey:
    """Read a survey. Rows without a usable measurement are skipped, counted and logged."""
    path, wanted = Path(source), (*_LOSS, *_RSRP)
    table = read_table(path, lambda names: any(n in wanted for n in names), "RSRP or path_loss_db")
    name = next(name for name in wanted if name in table.columns)
    low, high = _RSRP_DBM if name in _RSRP else _LOSS_DB
    values = np.array(table.numbers(name)[0])
    usable = (values > low) & (values < high)
    if skipped := int((~usable).sum()):
        first = table.error(int(usable.argmin()), name, f"a number between {low} and {high}")
        if not usable.any():
            raise InputError(f"no row of the survey is usable. {first}")
        message = "Skipped %d of the survey's %d rows. The first: %s"
        logging.getLogger("nomagym").warning(message, skipped, len(values), first)
    return Survey(path, name in _RSRP, values[usable], _places(table, usable), skipped)


def _places(table: Table, usable: np.ndarray) -> Ints:
    """Number the positions in an order that looks random. A row without one stands alone."""
    keys = [f"row {i}" for i in range(usable.sum())]
    names = [next((n for n in axis if n in table.columns), "") for axis in (_LATITUDE, _LONGITUDE)]
    if all(names):
        positions = np.array(table.numbers(*names)).T[usable]
        for i in np.flatnonzero(np.isfinite(positions).all(axis=1)):
            keys[i] = "{:.6f} {:.6f}".format(*positions[i])
    digests = [hashlib.sha256(key.encode()).hexdigest() for key in keys]
    return np.unique(digests, return_inverse=True)[1]
