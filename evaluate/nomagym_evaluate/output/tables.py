"""How metrics are named and written, in the terminal and in the report."""

from collections.abc import Iterable, Sequence

from rich.table import Table

from nomagym import InputError, __version__
from nomagym.rendering.tables import literal, plain_table
from nomagym.scenarios.describing import described
from nomagym.settings import names_among
from nomagym_evaluate.measurements import Measurements
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems import PROBLEMS, problem_of
from nomagym_evaluate.statistics import Estimate

Shown = str | Sequence[str]  # metrics' names, in a list or between commas


COMPARISON = {
    "reward": Metric("reward", "z.2f"),
    "reward_difference": Metric("over baseline", "+z.2f"),
    "win_rate": Metric("wins", ".0%"),
    "gap_closed": Metric("score", "z.2f"),
    "joint_score": Metric("joint score", "z.2f"),
    "power_score": Metric("power score", "z.2f"),
    "gap_to_optimum": Metric("to optimum", "z.3f"),
    "gap_to_bound": Metric("to bound", "z.2f"),
}
DETAIL = {
    "sum_rate_bps": Metric("kbit/s", ",.0f", 1e-3),
    "satisfied_urllc": Metric("URLLC met", ".1f"),
    "satisfied_mmtc": Metric("mMTC met", ".1f"),
    "urllc_miss_rate": Metric("URLLC missed", ".2%"),
    "mmtc_miss_rate": Metric("mMTC missed", ".2%"),
    "urllc_latency_ms": Metric("URLLC ms", ".1f"),
    "mmtc_latency_ms": Metric("mMTC ms", ".1f"),
    "age_ms": Metric("age ms", ",.1f"),
    "peak_age_ms": Metric("peak age ms", ",.1f"),
    "jain_index": Metric("Jain", ".3f"),
    "power_mw": Metric("power W", ".2f", 1e-3),
    "bits_per_joule": Metric("kbit/J", ",.0f", 1e-3),
    "energy_uj_per_bit": Metric("uJ/bit", ".2f"),
    "decision_ms": Metric("ms/decision", ".3g"),
}
TITLES = {  # where a column's heading is too short for an axis or a whole table
    "sum_rate_bps": "sum rate (kbit/s)",
    "satisfied": "satisfied devices",
    "power_mw": "transmit power (W)",
    "reward_difference": "reward over the baseline",
    "jain_index": "Jain's index",
    "satisfied_urllc": "satisfied URLLC devices",
    "satisfied_mmtc": "satisfied mMTC devices",
    "urllc_miss_rate": "URLLC packets missed",
    "mmtc_miss_rate": "mMTC packets missed",
    "urllc_latency_ms": "URLLC latency (ms)",
    "mmtc_latency_ms": "mMTC latency (ms)",
    "age_ms": "age of information (ms)",
    "peak_age_ms": "peak age of information (ms)",
    "bits_per_joule": "energy efficiency (kbit/J)",
    "energy_uj_per_bit": "transmit energy (µJ/bit)",
    "decision_ms": "time for a decision (ms)",
}
NEED_REFERENCES = ("gap_closed", "joint_score", "power_score", "gap_to_optimum", "gap_to_bound")
_ON_REQUEST = {
    "satisfied": Metric("devices met", ".1f"),
    "tie_rate": Metric("ties", ".0%"),
    "missed_urllc": Metric("URLLC missed per TTI", ".3f"),
    "missed_mmtc": Metric("mMTC missed per TTI", ".3f"),
}
EVERY = COMPARISON | DETAIL | _ON_REQUEST
OF_PROBLEMS = {n: m for one in PROBLEMS.values() for table in one.tables for n, m in table.items()}
_TERMINAL = (
    "reward gap_closed decision_ms bits_per_joule",
    "joint_score power_score age_ms peak_age_ms",
    "reward_difference win_rate gap_to_optimum gap_to_bound urllc_latency_ms mmtc_latency_ms",
    "sum_rate_bps satisfied_urllc satisfied_mmtc jain_index power_mw urllc_miss_rate "
    "mmtc_miss_rate energy_uj_per_bit",
)
_WITH_INTERVAL = (
    "reward",
    "reward_difference",
    "gap_closed",
    "joint_score",
    "power_score",
    "age_ms",
    "peak_age_ms",
)


def caption(results: Measurements, varied: Sequence[str] = ()) -> str:
    """Return one line on what was measured, leaving out the `varied` settings."""
    count = f"{results.units} {results.unit}{'s' * (results.units != 1)}"
    scenario = described(results.scenario.as_dict(), ["split", *varied])
    seeds = {label: len(columns["reward"]) for label, columns in results.measured.items()}
    pooled = [
        f"{number} training seeds of {label}" for label, number in seeds.items() if number > 1
    ]
    return (
        f"{count} of {scenario}; seed {results.seed}, baseline {results.baseline}; "
        f"{', '.join(pooled) or 'one run of each agent'}; 95% intervals in brackets; "
        f"nomagym {__version__}"
    )


def present(results: Measurements, metrics: dict[str, Metric]) -> dict[str, Metric]:
    """Return those of `metrics` that the results have."""
    measured = next(iter(results.agents.values()))
    totals = {name: f" of {round(total, 1):g}" for name, total in results.out_of.items()}
    digits = str(problem_of(results.scenario).reward_digits)
    forms = {name: m.form.replace("2", digits) for name, m in metrics.items() if "reward" in name}
    return {
        name: metric._replace(out_of=totals.get(name, ""), form=forms.get(name, metric.form))
        for name, metric in metrics.items()
        if name in measured and name not in results.own_metrics
    }


def shown_names(show: Shown, own_metrics: Iterable[str] = ()) -> list[str]:
    """Return the names in `show`, each of which must be a metric of some evaluation."""
    return names_among("metric", show, [*EVERY, *OF_PROBLEMS, *own_metrics])


def chosen(results: Measurements, show: Shown) -> dict[str, Metric]:
    """Return the metrics that `show` names, which the results must have."""
    measured = present(results, EVERY | OF_PROBLEMS) | own(results)
    names = shown_names(show, results.own_metrics)
    for name in set(names).difference(measured):
        raise InputError(f"{name} is not measured here. These are: {', '.join(measured)}")
    return {name: measured[name] for name in names}


def own(results: Measurements) -> dict[str, Metric]:
    """Return the user's own metrics."""
    return {name: Metric(name, "z.4g") for name in results.own_metrics}


def terminal_output(results: Measurements) -> list[str | Table]:
    """Return the caption, and tables that each fit 80 columns."""
    metrics = present(results, COMPARISON | DETAIL | OF_PROBLEMS) | own(results)
    output: list[str | Table] = [caption(results)]
    shown: list[str] = []
    for group in [
        *map(str.split, _TERMINAL),
        *problem_of(results.scenario).tables,
        results.own_metrics,
    ]:
        if not (names := [name for name in group if name in metrics and name not in shown]):
            continue
        shown += names
        headings = [metrics[name].heading for name in names]
        table = plain_table("agent", *headings, right=headings)
        for label, values in results.agents.items():
            texts = (_terminal_text(name, metrics[name], values[name]) for name in names)
            table.add_row(literal(label), *map(literal, texts))
        output += ["", table]
    return output + ["", *results.notes] * bool(results.notes)


def _terminal_text(name: str, metric: Metric, value: Estimate) -> str:
    briefly = name in COMPARISON | DETAIL | OF_PROBLEMS and name not in _WITH_INTERVAL
    return metric.mean(value) if briefly else metric.full(value)
