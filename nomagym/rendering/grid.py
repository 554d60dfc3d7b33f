"""An NB-IoT carrier's tones and control channel against time, as text or as a picture."""

from typing import Any, NamedTuple

import numpy as np

from nomagym.arrays import Ints, Records
from nomagym.model.grants import bursts, on_air, tone_sets
from nomagym.nb_iot.carrier import Account
from nomagym.rendering.viewer import Viewer

_FATES = {"decoded": ("C0", "o"), "failed": ("C3", "x"), "booked": ("0.6", "+")}  # colour, letter
_CLASS_COLOURS = ("C2", "C1", "C4")


class _Window(NamedTuple):
    """Some subframes, and the grants that touch them."""

    subframes: range
    grants: Records
    fates: list[str]
    users: Ints  # [subframe, tone]


def _window(carrier: Account, before_ms: int, after_ms: int) -> _Window:
    s, now, log = carrier.view.scenario, carrier.view.now, carrier.log
    first = max(now - before_ms, 0)
    subframes, grants = range(first, first + before_ms + after_ms), log[log["end"] >= first]
    fates = np.where(
        grants["decoded"], "decoded", np.where(grants["end"] < now, "failed", "booked")
    )
    return _Window(subframes, grants, fates.tolist(), on_air(grants, s.tone_hz, subframes))


def _summary(carrier: Account) -> str:
    ledgers = [carrier.ledger(urllc=kind) for kind in (True, False)]
    lost = sum(one.expired_packets + one.dropped_packets for one in ledgers)
    return (
        f"subframe {carrier.view.now}, K = {carrier.view.scenario.max_cluster_size}: "
        f"{len(carrier.log)} grants, {sum(one.delivered_packets for one in ledgers)} packets "
        f"delivered, {lost} lost and {carrier.view.packets.sum()} queued"
    )


class GridViewer(Viewer):
    """Shows the last transmissions and those that are booked."""

    def text(self, outcome: Account) -> str:
        subframes, grants, fates, users = _window(outcome, 40, 30)
        grid, control = np.full(users.shape, "."), np.full(len(subframes), ".")
        for i, (grant, fate) in enumerate(zip(grants, fates, strict=True)):
            its_own = on_air(grants[i : i + 1], outcome.view.scenario.tone_hz, subframes)
            grid[its_own > 0] = _FATES[fate][1]
            first, last = (grant[end] - subframes.start for end in ("grant_start", "grant_end"))
            control[max(first, 0) : max(last + 1, 0)] = "g"
        grid = np.where(users > 1, users.astype(str), grid)
        rows = [f"tone {tone:2} {''.join(row)}" for tone, row in enumerate(grid.T)]
        key = ", ".join(f"{letter} {fate}" for fate, (_, letter) in _FATES.items())
        about = f"from subframe {subframes.start}; g grant, {key}, a digit for an overlap"
        return "\n".join([_summary(outcome), about, f"control {''.join(control)}", *rows]) + "\n"

    def draw(self, outcome: Account, figure: Any) -> None:
        from matplotlib.patches import Patch, Rectangle

        (subframes, grants, fates, users), view = _window(outcome, 240, 100), outcome.view
        control, grid = figure.subplots(2, sharex=True, height_ratios=(1, 14))
        sets, coverage = tone_sets(view.scenario.tone_hz), view.coverage
        for grant, fate in zip(grants, fates, strict=True):
            span = grant["grant_start"], grant["grant_end"] + 1
            colour = _CLASS_COLOURS[coverage[grant["device"]]]
            control.axvspan(*span, facecolor=colour, edgecolor="white", linewidth=0.5)
            tones, fill = sets[grant["i_sc"]], (_FATES[fate][0], 0.45)
            for burst in bursts(grant["start"], grant["end"]):
                box = (burst.start, tones.start - 0.5), len(burst), len(tones)
                grid.add_patch(Rectangle(*box, facecolor=fill, edgecolor="black", linewidth=0.6))
        hatched: dict[str, Any] = {"fill": False, "hatch": "////", "linewidth": 0}
        for tone, shared in enumerate((users > 1).T):
            edges = np.flatnonzero(np.diff(shared, prepend=False, append=False)) + subframes.start
            for start, end in edges.reshape(-1, 2):
                grid.add_patch(Rectangle((start, tone - 0.5), end - start, 1, **hatched))
        for axes in (control, grid):
            axes.axvline(view.now, color="black", linestyle="--")
        tones = view.scenario.tones
        control.set_yticks([0.5], ["control"])
        grid.set(xlabel="subframe (ms)", ylabel="tone", yticks=range(0, tones, tones // 12))
        grid.set(xlim=(subframes.start, subframes.stop), ylim=(-0.5, tones - 0.5))
        key = [Patch(color=c, label=f"grant, class {i}") for i, c in enumerate(_CLASS_COLOURS)]
        key += [Patch(color=c, alpha=0.45, label=fate) for fate, (c, _) in _FATES.items()]
        key.append(Patch(label="overlap", **hatched))
        control.legend(
            handles=key, ncols=7, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False
        )
        figure.subplots_adjust(left=0.07, right=0.98, top=0.86, bottom=0.08, hspace=0.05)
        figure.suptitle(_summary(outcome))
