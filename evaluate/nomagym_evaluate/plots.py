"""The report's plots."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nomagym.rendering.tables import printable
from nomagym_evaluate.measurements import KINDS, Measurements

_NAMES = {"urllc": "URLLC", "mmtc": "mMTC"}
_LONGEST_LABEL = 28


def figures(results: Measurements) -> Iterator[tuple[str, Figure]]:
    """Yield each plot with its description."""
    figure, (left, right) = _pair(results)
    _intervals(left, results, "reward", "reward")
    _intervals(right, results, "reward_difference", "reward over the baseline, paired")
    right.axvline(0, color="grey", linewidth=0.8)
    yield (
        "Mean reward. Pairing takes out the spread between cells, so its intervals are narrower.",
        figure,
    )

    figure, (left, right) = _pair(results)
    _differences(left, results)
    _cost(right, results)
    yield (
        f"The lead over the baseline {results.unit} by {results.unit}, and what each agent costs.",
        figure,
    )

    if results.scenario.traffic:
        figure, axes = _pair(results)
        for one, kind in zip(axes, KINDS, strict=True):
            _intervals(one, results, f"{kind}_miss_rate", f"{_NAMES[kind]} packets missed (%)", 100)
        yield "Packets that expired or overflowed.", figure
        figure, axes = _pair(results)
        for one, kind in zip(axes, KINDS, strict=True):
            _latency(one, results, kind)
        yield "Latency. Missed packets are never delivered, so a curve may end below 1.", figure
        figure, (left, right) = _pair(results)
        _intervals(left, results, "sum_rate_bps", "delivered rate (kbit/s)", 1e-3)
        _intervals(right, results, "energy_uj_per_bit", "transmit energy (µJ/bit)")
        yield "Delivered rate, and the energy that it took.", figure


def _pair(results: Measurements) -> tuple[Figure, list[Axes]]:
    figure = Figure((11, max(3.4, 0.35 * len(results.agents) + 1)), 110, layout="constrained")
    axes = [figure.add_subplot(1, 2, i) for i in (1, 2)]
    for one in axes:
        one.grid(alpha=0.25)
    return figure, axes


def _labels(results: Measurements) -> list[str]:
    texts = map(printable, results.agents)
    short = (
        text if len(text) <= _LONGEST_LABEL else f"…{text[-_LONGEST_LABEL:]}" for text in texts
    )
    return [text.replace("$", r"\$") for text in short]  # a pair of dollars would be mathematics


def _intervals(
    axes: Axes, results: Measurements, name: str, title: str, scale: float = 1.0
) -> None:
    for i, metrics in enumerate(results.agents.values()):
        mean, low, high = scale * np.array(metrics[name], float)
        axes.plot([low, high], [i, i], color=f"C{i}", linewidth=2)
        axes.plot(mean, i, "o", color=f"C{i}")
    axes.set_yticks(range(len(results.agents)), _labels(results))
    axes.set(xlabel=title, ylim=(len(results.agents) - 0.5, -0.5))


def _differences(axes: Axes, results: Measurements) -> None:
    baseline = results.references["baseline"].mean(axis=0)
    for columns in results.measured.values():
        axes.ecdf((columns["reward"] - baseline).ravel())
    axes.set(xlabel="reward over the baseline", ylabel=f"share of {results.unit}s below")


def _cost(axes: Axes, results: Measurements) -> None:
    points = [
        axes.plot(metrics["decision_ms"].mean or 0, metrics["reward"].mean or 0, "o")[0]
        for metrics in results.agents.values()
    ]
    axes.set(xscale="log", xlabel="ms per decision", ylabel="reward")
    axes.legend(points, _labels(results), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _latency(axes: Axes, results: Measurements, kind: str) -> None:
    scenario, lines = results.scenario, []
    deadline = getattr(scenario, f"{kind}_deadline_ttis")
    time_ms = 1e3 * scenario.tti_s * np.arange(1, deadline + 1)
    for columns in results.measured.values():
        packets = columns[f"latency_{kind}"].sum(axis=(0, 1))[:deadline]
        total = packets.sum() + columns[f"missed_{kind}"].sum() * scenario.ttis
        lines += axes.plot(time_ms, packets.cumsum() / max(total, 1), ".-")
    axes.set(xlabel=f"{_NAMES[kind]} latency (ms)", ylabel="share of packets delivered by then")
    axes.legend(lines, _labels(results), frameon=False)
