"""One TTI of grant-free access, as text or as a picture."""

from typing import Any, NamedTuple

import numpy as np

from nomagym.arrays import Bools, Floats, Ints
from nomagym.rendering.viewer import Viewer


class Sent(NamedTuple):
    """What happened in a TTI. Arrays are [device], and tone -1 is silence."""

    tones: int
    tone: Ints
    received: Floats
    threshold: Floats
    decoded: Bools
    urllc: Bools
    had_data: Bools
    lost: int

    def summary(self) -> str:
        """Return it in one line."""
        return (
            f"{self.had_data.sum()} devices had data, {(self.tone >= 0).sum()} sent, and "
            f"{self.decoded.sum()} got through; {self.lost} packets expired or overflowed"
        )


def _db(linear: Floats) -> Floats:
    return 10 * np.log10(linear + 1e-10)


class PacketViewer(Viewer):
    """Shows the packets on each tone, by their received SNR."""

    def text(self, outcome: Sent) -> str:
        lines, snr_db = [outcome.summary()], _db(outcome.received)
        for tone in range(outcome.tones):
            packets = [
                f"device_{i} {snr_db[i]:.0f} dB {'ok' if outcome.decoded[i] else 'failed'}"
                for i in np.argsort(-snr_db)
                if outcome.tone[i] == tone
            ]
            lines.append(f"tone {tone}: {', '.join(packets) or '-'}")
        return "\n".join(lines) + "\n"

    def draw(self, outcome: Sent, figure: Any) -> None:
        axes, snr_db, sent = figure.add_subplot(), _db(outcome.received), outcome.tone >= 0
        x = outcome.tone + 0.5 * (np.arange(len(sent)) * 0.618 % 1 - 0.5)  # side by side
        axes.vlines(x[sent], _db(outcome.threshold)[sent], snr_db[sent], "grey", linewidth=0.5)
        axes.plot(x[sent], _db(outcome.threshold)[sent], "k_", label="SINR needed")
        for kind, of_kind, marker in (("URLLC", outcome.urllc, "^"), ("mMTC", ~outcome.urllc, "o")):
            for fate, decoded, colour in (("decoded", True, "C0"), ("failed", False, "C3")):
                chosen = sent & of_kind & (outcome.decoded == decoded)
                style = {"color": colour, "markersize": 9, "label": f"{kind}, {fate}"}
                axes.plot(x[chosen], snr_db[chosen], marker, **style)
        for edge in range(outcome.tones - 1):
            axes.axvline(edge + 0.5, color="0.9")
        axes.set(xlabel="tone", ylabel="received SNR (dB)", xlim=(-0.5, outcome.tones - 0.5))
        axes.set_xticks(range(0, outcome.tones, -(-outcome.tones // 24)))
        axes.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        figure.suptitle(outcome.summary())
