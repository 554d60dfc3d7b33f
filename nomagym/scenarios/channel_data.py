"""A scenario's channel file: checked against its settings, and divided into splits."""

import math

import numpy as np

from nomagym.channels.recorded import Recorded
from nomagym.errors import InputError, warn
from nomagym.files.channel_file import read_channels
from nomagym.files.splits import split_range
from nomagym.limits import MAX_MEAN_SNR_DB

_NORMALISED = 0.01  # no link to a base station loses less than 20 dB
_GOLDEN = (math.sqrt(5) - 1) / 2


class ChannelData:
    """The gains of a file, [device, tti, tone]."""

    def __init__(self, source: str, axes: str | None, variable: str | None) -> None:
        self._source, self._parts = source, dict[str, Recorded]()
        self._gains, has_tones = read_channels(source, axes, variable)
        self.tones = self._gains.shape[2] if has_tones else None
        self.varies = self._gains.shape[1] > 1  # in time

    def check_snr(self, lossless_snr_db: float, gain_db: float | None) -> None:
        """Refuse gains that are past the limit, and warn of ones that seem to lack path loss."""
        peak_db = 10 * math.log10(self._gains.max() + 1e-300) + lossless_snr_db + (gain_db or 0)
        if peak_db > MAX_MEAN_SNR_DB:
            raise InputError(
                f"{self._source} gives an SNR of {peak_db:.0f} dB; the limit is "
                f"{MAX_MEAN_SNR_DB:.0f} dB. Real values are power gains, not losses"
            )
        typical = np.median(self._gains.mean(axis=(1, 2)))
        if gain_db is None and typical > _NORMALISED:
            warn(
                f"the gains in {self._source} are typically {10 * math.log10(typical):+.0f} dB, so "
                "they seem to be normalised. Put the path loss in channel_gain_db, such as -140"
            )

    def part(self, split: str, needed: int) -> Recorded:
        """Return one split: by time if the gains vary in it, and otherwise by device."""
        if split not in self._parts:
            count, ttis, _ = self._gains.shape
            devices, span = np.arange(count), range(ttis)
            if self.varies:
                span = split_range(ttis, split, self._source, "TTIs")
            else:  # a file's order is often a map's, so each split takes from all along it
                chosen = split_range(count, split, self._source, "devices")
                devices = np.argsort(devices * _GOLDEN % 1)[chosen.start : chosen.stop]
            self._parts[split] = Recorded(self._gains, devices, span)
        if (found := len(self._parts[split])) < needed:
            whole = found == len(self._gains)
            where, cure = ("", "") if whole else (f" in its {split} part", ", or set split=all")
            raise InputError(
                f"devices = {needed}, but {self._source} has only {found}{where}: "
                f"lower devices{cure}"
            )
        return self._parts[split]
