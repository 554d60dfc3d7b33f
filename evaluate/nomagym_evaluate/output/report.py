"""The HTML reports. They load nothing from elsewhere, and escape all of the user's text."""

import base64
import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure

from nomagym import Scenario, __version__
from nomagym.rendering.picture import picture_bytes
from nomagym_evaluate.measurements import FORMAT_VERSION, Measurements
from nomagym_evaluate.output import tables
from nomagym_evaluate.output.plots import figures
from nomagym_evaluate.problems import problem_of, scored_among

_UTILITIES = {
    "rate": "The sum rate in bit/s/Hz",
    "log-rate": "The devices' mean of ln(1 + rate in kbit/s)",
    "age": "Minus the devices' mean age in TTIs",
}


def page(results: Measurements) -> str:
    """Return the report of one evaluation."""
    groups = tables.COMPARISON, tables.DETAIL, *problem_of(results.scenario).tables
    built_in = [tables.present(results, metrics) for metrics in groups]
    metrics = [*built_in, *filter(None, [tables.own(results)])]
    parts = {"caption": tables.caption(results), "notes": results.notes, "tables": metrics}
    return _rendered([results], figures(results), **parts)


def curve_page(
    caption: str,
    notes: list[str],
    curves: Iterable[tuple[str, list[str], list[list[str]]]],
    figure: Figure,
    points: Sequence[Measurements],
) -> str:
    """Return the report of a varied setting. Each of `curves` is a title, a header and rows."""
    plots = [("Means, with 95% intervals.", figure)]
    return _rendered(points, plots, caption=caption, notes=notes, curves=curves)


def _rendered(
    points: Sequence[Measurements], plots: Iterable[tuple[str, Figure]], **parts: Any
) -> str:
    loader = jinja2.PackageLoader("nomagym_evaluate", "output")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such labels in full
        pictures = [(text, base64.b64encode(picture_bytes(f)).decode()) for text, f in plots]
    given, settings = [point.scenario.as_dict() for point in points], {}
    for name in given[0]:
        texts = (json.dumps(one[name], ensure_ascii=False) for one in given)
        settings[name] = " / ".join(dict.fromkeys(texts))
    return template.render(
        results=points[0],
        plots=pictures,
        settings=settings,
        reward=_reward_in_words(points[0].scenario),
        scales=_scales(points[0]),
        version=__version__,
        format_version=FORMAT_VERSION,
        **parts,
    )


def _reward_in_words(scenario: Scenario) -> str:
    if scenario.reward is not None:
        return "The scenario's own function"
    energy = " and the price of energy" if scenario.energy_price else ""
    return f"{_UTILITIES[scenario.utility]}, less the penalties for misses{energy}"


def _scales(results: Measurements) -> list[tuple[str, str, str]]:
    """Return each score's heading, floor and yardstick."""
    return [
        (tables.COMPARISON[one.score].heading, one.floor_among(results.references), one.yardstick)
        for one in scored_among(results.references)
    ]
