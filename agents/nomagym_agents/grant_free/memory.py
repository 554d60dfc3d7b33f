"""What a device remembers of its episode: running sums of its own observations and actions.

No device is told the load. It shows in how often its packets fail, and in how long they wait.
"""

import numpy as np

from nomagym.arrays import Floats32, Ints
from nomagym.observations.device import split

_KEPT = np.array([0.6, 0.9, 1.0], np.float32)  # the share of a sum that lasts to the next TTI
_KEPT_BY_TONE = 0.85
OF_DEVICE, OF_TONE = 6 * len(_KEPT) + 2, 3  # numbers in a device's memory; all 0 at the start


class Memory:
    """The memories of [episode, device], for one episode each."""

    def __init__(self, observations: Floats32, levels_db: list[float]) -> None:
        self._snr_db = split(observations)[0]
        self._levels_db = np.array(levels_db, np.float32)
        shape = self._snr_db.shape
        self._sums = np.zeros((8, len(_KEPT), *shape[:2]), np.float32)
        self._by_tone = np.zeros((OF_TONE, *shape), np.float32)
        self._ttis, self._change_db = 0, np.zeros(shape[:2], np.float32)

    def update(self, actions: Ints, observations: Floats32) -> None:
        """Take in a TTI: each device's action, and the observation that followed it."""
        snr_db, columns = split(observations)
        result, packets = columns["last_result"], columns["packets"]
        tone, level = np.divmod(np.maximum(actions - 1, 0), len(self._levels_db))
        sent_db = np.take_along_axis(self._snr_db, tone[..., None], -1)[..., 0]
        strength = np.tanh((sent_db + self._levels_db[level] - 15) / 12)
        won, lost = result > 0, result < 0
        news = won, lost, won * strength, lost * strength, abs(result) * self._levels_db[level]
        self._sums *= _KEPT[:, None, None]
        self._sums += np.array([*news, packets > 0, packets, np.ones_like(packets)])[:, None]

        on_tone = tone[..., None] == np.arange(snr_db.shape[-1])
        self._by_tone[:2] *= _KEPT_BY_TONE
        self._by_tone[:2] += on_tone & np.array([won, lost])[..., None]
        self._by_tone[2] = on_tone * result[..., None]
        self._change_db += abs(snr_db - self._snr_db).mean(-1)
        self._snr_db, self._ttis = snr_db, self._ttis + 1

    def of(self, devices: Ints) -> Floats32:
        """Return [device, OF_DEVICE + OF_TONE x tones], for flat indices of [episode, device]."""
        sums = self._sums.reshape(*self._sums.shape[:2], -1)[..., devices]
        won, lost, won_strength, lost_strength, level_db, waiting, packets, ttis = sums
        tries = won + lost + 1  # the 1 keeps a single result from looking certain
        own = [
            2 * (lost - won) / tries,
            0.7 * np.log(tries),
            2 * (won_strength - lost_strength) / tries,
        ]
        own += [level_db / (8 * tries), 2 * waiting / (ttis + 1), 3 * packets / (ttis + 1)]
        change_db = self._change_db.ravel()[devices] / max(self._ttis, 1)
        own += [[change_db / 4, np.full(len(devices), min(self._ttis / 20, 2))]]
        by_tone = self._by_tone.reshape(OF_TONE, -1, self._by_tone.shape[-1])[:, devices]
        parts = np.concatenate(own).T, *np.tanh(by_tone / 2) * 2
        return np.concatenate(parts, axis=1, dtype=np.float32)
