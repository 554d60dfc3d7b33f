"""What each action of a device would do for the team, if all the others kept theirs."""

from typing import TYPE_CHECKING

import numpy as np

from nomagym.arrays import Floats, Ints
from nomagym.model.receiver import by_tone, decode_together

if TYPE_CHECKING:
    from nomagym.grant_free.game import Game


def gains_over_silence(game: "Game", actions: Ints, worth: Floats, asked: Ints) -> Floats:
    """Return [asked, action]: the worth of the packets decoded, less energy, less that of silence.

    `actions` and `worth` are [episode, device], and `asked` indexes them when flattened.
    """
    s, tone, _, received = game.scenario, *game.transmissions(actions)
    most, row = s.max_cluster_size, asked // s.devices
    numbered = tone + (tone >= 0) * s.tones * np.arange(game.num_envs)[:, None]  # through episodes
    table, count = by_tone(numbered.ravel(), game.num_envs * s.tones, most + 1)
    # The other packets on each tone, [place, asked, tone]. A tone that has over K of them is lost.
    others = table.reshape(most + 1, -1, s.tones)[:, row]
    crowd = count.reshape(-1, s.tones)[row] - (tone.ravel()[asked, None] == np.arange(s.tones))
    others = np.sort(np.where(others == asked[:, None], -1, others), axis=0)[1:]
    snr = received.ravel()[others] * (others >= 0) * (crowd <= most)
    threshold, their_worth = game.threshold.ravel()[others], worth.ravel()[others]
    before = (decode_together(snr, threshold, s.sic_residual) * their_worth).sum(axis=0)

    def with_own(own: Floats, theirs: Floats) -> Floats:
        """Return [place, level, asked, tone], with the device in the place that must be free."""
        both = np.empty((most, len(game.levels), *theirs.shape[1:]))
        both[0], both[1:] = own, theirs[1:, None]
        return both

    own_snr = game.levels[:, None, None] * game.snr.reshape(-1, s.tones)[asked]
    needed = with_own(game.threshold.ravel()[asked, None], threshold)
    decoded = decode_together(with_own(own_snr, snr), needed, s.sic_residual)
    after = (decoded * with_own(worth.ravel()[asked, None], their_worth)).sum(axis=0) * (
        crowd < most
    )
    watts = game.levels[:, None, None] * game.budget_mw[asked % s.devices, None] / 1000
    gains = (after - before - s.energy_price * watts).transpose(1, 2, 0)
    return np.pad(gains.reshape(len(asked), s.tones * len(game.levels)), ((0, 0), (1, 0)))
