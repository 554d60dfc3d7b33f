"""The HTML report."""

import base64
import importlib.metadata
import json
import warnings

import jinja2

from nomagym import Scenario
from nomagym.rendering.picture import picture_bytes
from nomagym_evaluate import tables
from nomagym_evaluate.measurements import FORMAT_VERSION, Measurements
from nomagym_evaluate.plots import figures


def page(results: Measurements) -> str:
    """Return the report. It loads nothing from elsewhere, and escapes all of the user's text."""
    loader = jinja2.PackageLoader("nomagym_evaluate", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html")
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # the tables show such a label in full
        plots = [
            (text, base64.b64encode(picture_bytes(f)).decode()) for text, f in figures(results)
        ]
    paper = Scenario().as_dict()
    settings = {
        name: (json.dumps(value, ensure_ascii=False), value != paper[name])
        for name, value in results.scenario.as_dict().items()
    }
    built_in = [tables.present(results, metrics) for metrics in (tables.COMPARISON, tables.DETAIL)]
    return template.render(
        results=results,
        caption=tables.caption(results),
        tables=[*built_in, *filter(None, [tables.own(results)])],
        plots=plots,
        settings=settings,
        version=importlib.metadata.version("nomagym"),
        format_version=FORMAT_VERSION,
    )
