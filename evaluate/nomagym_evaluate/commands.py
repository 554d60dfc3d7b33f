"""`nomagym evaluate`, `nomagym bench`, `nomagym reproduce` and `nomagym schedule`.

Every run of `nomagym` imports this module, so each command imports what is slow for itself.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

from nomagym import InputError, load_scenario, score
from nomagym.cli import OverwriteOption, ScenarioOption, SeedOption, SetOption, left_out
from nomagym.cli.terminal import progress_bar, show
from nomagym.cores import usable_cores
from nomagym.files.atomic import check_new, write_bytes, write_json
from nomagym.files.table import csv_bytes
from nomagym.rendering.text import device_rows, outcome_table, summary
from nomagym.seeds import checked_seed
from nomagym.settings import names_among, parse_overrides, split_values, warn_of_no_effect

SCHEDULE_FORMAT_VERSION = 1

WorkersOption = Annotated[int | None, typer.Option(min=1, help="Processes; by default all cores.")]
JsonOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write JSON.")]
CsvOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write CSV.")]
TrustOption = Annotated[
    bool, typer.Option("--trust-pickle", help="Allow Stable-Baselines3 zips, which can run code.")
]


def evaluate(
    context: typer.Context,
    agents: Annotated[
        list[str],
        typer.Option(
            help="Names, run folders or module:name, each perhaps as label=... Grant-free access "
            "and NB-IoT have their own defaults."
        ),
    ] = ["greedy,myopic,anneal,ppo,dqn"],  # noqa: B006, as Typer copies it
    scenario: ScenarioOption = "paper",
    ttis: Annotated[
        int | None, typer.Option(help="By default 500 cells, or 32 episodes with traffic.")
    ] = None,
    seed: SeedOption = 0,
    baseline: Annotated[
        str, typer.Option(help="The agent to pair the others against; or else the problem's floor.")
    ] = "myopic",
    references: Annotated[
        bool | None, typer.Option(help="Work out the scores, and the gap to the bound.")
    ] = None,
    json: JsonOption = None,
    csv: CsvOption = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")] = None,
    workers: WorkersOption = None,
    overrides: SetOption = None,
    trust_pickle: TrustOption = False,
    overwrite: OverwriteOption = False,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=MODULE:FUNCTION", help="Also measure a function of each TTI."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Evaluate at each of these values."),
    ] = None,
    across: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="With --vary: a curve for each of these values."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a PDF, SVG or PNG.")
    ] = None,
    latex: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a table.")] = None,
    shown: Annotated[
        list[str] | None,
        typer.Option("--show", help="The metrics for --vary, --plot and --latex; or else reward."),
    ] = None,
) -> None:
    """Compare agents on the same cells."""
    from nomagym_evaluate import curves, evaluation
    from nomagym_evaluate.output import tables
    from nomagym_evaluate.problems import problem_of

    given, own = parse_overrides(overrides), _metrics(metric or [])
    if across and not vary:
        raise InputError("--across adds curves to --vary; to change one setting, use --vary alone")
    varied, second = _varied("--vary", vary, given), _varied("--across", across, given)
    for key, values in filter(None, (varied, second)):
        given |= curves.at(key, values[0])
    chosen = load_scenario(scenario, **given)
    check_new(json, csv, html, plot, latex, overwrite=overwrite)
    if plot is not None:
        from nomagym.rendering.picture import check_picture_name

        check_picture_name(plot)
    if shown and not (vary or plot or latex):
        warn_of_no_effect(["--show"], "without --vary, --plot or --latex")
    names = tables.shown_names(",".join(shown or ["reward"]), own)
    if references is None and any(name in tables.NEED_REFERENCES for name in names):
        references = True
    listed = problem_of(chosen).usual_agents if left_out(context, "agents") else ",".join(agents)
    options: dict[str, Any] = {
        "ttis": ttis,
        "seed": seed,
        "baseline": evaluation.USUAL_BASELINE if left_out(context, "baseline") else baseline,
        "references": references,
        "workers": workers or usable_cores(),
        "trust_pickle": trust_pickle,
        "metrics": own,
    }
    results: Any
    with progress_bar("evaluating") as progress:
        if varied:
            results = curves.vary(
                listed, chosen, *varied, across=second, show=names, progress=progress, **options
            )
        else:
            if shown:
                curves.rehearse(listed, chosen, names, **options)
            results = evaluation.evaluate(listed, chosen, progress=progress, **options)
    for path, write, *arguments in (
        (json, results.write_json),
        (csv, results.write_csv),
        (html, results.write_html, names) if vary else (html, results.write_html),
        (plot, results.write_plot, names),
        (latex, results.write_latex, names),
    ):
        if path is not None:
            write(path, *arguments)
    # Printing comes last, as a closed pipe ends the program.
    show(*(results.terminal_output(names) if vary else tables.terminal_output(results)))


def _varied(
    flag: str, options: list[str] | None, given: dict[str, Any]
) -> tuple[str, list[Any]] | None:
    if not options:
        return None
    if len(options) > 1:
        raise InputError(f"{flag} takes one setting here: give one to --vary, and one to --across")
    key, texts = split_values(options[0], flag)
    key = key.lower()
    for name in given.keys() & key.split("+"):
        raise InputError(f"{name} is in both --set and {flag}")
    return key, [parse_overrides([f"value={text}"])["value"] for text in texts]


def _metrics(options: list[str]) -> dict[str, str]:
    """Read `name=module:function`. Without a name, a metric takes the function's."""
    pairs = (option.rpartition("=") for option in options)
    named = {name.strip() or spec.rpartition(":")[2]: spec for name, _, spec in pairs}
    if len(named) < len(options):
        raise InputError("--metric gives one name twice")
    return named


def bench(
    agents: Annotated[
        list[str], typer.Option(help="As for evaluate. label=runs/ppo-* pools training seeds.")
    ],
    tasks: Annotated[
        list[str] | None,
        typer.Option(help="Of lookahead, raw, joint, power, traffic, grant-free, nb-iot; or all."),
    ] = None,
    json: JsonOption = None,
    training_minutes: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL=MINUTES", help="For an agent that is no run folder."),
    ] = None,
    workers: Annotated[int, typer.Option(min=1, help="More spoil the decision times.")] = 1,
    trust_pickle: TrustOption = False,
    overwrite: OverwriteOption = False,
    shifts: Annotated[
        bool, typer.Option("--shifts", help="Play each task's other scenarios too.")
    ] = False,
) -> None:
    """Score agents on the benchmark's fixed tasks."""
    from nomagym_evaluate.suite import scoring

    check_new(json, overwrite=overwrite)
    try:
        pairs = (option.rpartition("=") for option in training_minutes or ())
        minutes = {label.strip(): float(text) for label, _, text in pairs}
    except ValueError:
        raise InputError("--training-minutes: expected LABEL=MINUTES, such as mine=12") from None
    with progress_bar("scoring") as progress:
        options: dict[str, Any] = {"workers": workers, "trust_pickle": trust_pickle}
        options |= {"training_minutes": minutes, "progress": progress, "shifts": shifts}
        scores = scoring.bench(",".join(agents), ",".join(tasks) if tasks else None, **options)
    if json is not None:
        scores.write_json(json)
    show(*scores.terminal_output())


def reproduce(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder for plots and CSV.")] = Path("runs/paper"),
    ttis: Annotated[
        int, typer.Option(min=2, help="Cells for each point; a quarter as many NB-IoT episodes.")
    ] = 100,
    devices: Annotated[str, typer.Option(help="The device counts.")] = "12,24,36,48,72,96",
    seed: SeedOption = 0,
    workers: WorkersOption = None,
    overwrite: OverwriteOption = False,
    only: Annotated[
        list[str] | None, typer.Option(help="Of figures, clustering and capacity; or else all.")
    ] = None,
) -> None:
    """Measure the paper's claims, also under NB-IoT's rules."""
    from nomagym_evaluate.paper import capacity, clusterings, figures

    try:
        counts = sorted({int(count) for count in devices.split(",")})
    except ValueError:
        raise InputError(f"--devices {devices!r}: expected whole numbers, such as 24,48") from None
    studies: dict[str, tuple[Any, tuple[Any, ...]]] = {  # each with how much it measures
        "figures": (figures, (counts, ttis)),
        "clustering": (clusterings, (ttis,)),
        "capacity": (capacity, (max(ttis // 4, 2),)),
    }
    names = names_among("part", ",".join(only or studies), list(studies))
    if "figures" not in names and not left_out(context, "devices"):
        warn_of_no_effect(["--devices"], "without the figures")
    check_new(*(out / file for n in names for file in studies[n][0].FILES), overwrite=overwrite)
    options, output = (checked_seed(seed), workers or usable_cores()), []
    for name in names:
        study, sizes = studies[name]
        with progress_bar(f"measuring the {name}") as progress:
            found = study.measure(*sizes, *options, progress)
        study.write(found, out)
        output += study.terminal_output(found)
    show(*output, f"plots and CSV are in {out}")


def schedule(
    file: Annotated[Path, typer.Argument(help="A trace: .csv, .xlsx, .ods, .npz or .mat.")],
    agent: Annotated[str, typer.Option(help="A name, a run folder or module:name.")] = "ppo",
    tti: Annotated[
        int | None, typer.Option(min=0, help="Only this cell of the file, counted from 0.")
    ] = None,
    json: JsonOption = None,
    csv: CsvOption = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the first cell.")
    ] = None,
    overrides: SetOption = None,
    trust_pickle: TrustOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Schedule your own cells.

    Prints each device's cluster, rank, tones, power and rate.
    """
    import nomagym_agents
    from nomagym.rendering import picture as pictures
    from nomagym_agents.agent import decisions

    check_new(json, csv, picture, overwrite=overwrite)
    if any(path and path.resolve() == file.resolve() for path in (json, csv, picture)):
        raise InputError(f"{file} is the input, so it cannot be an output too")
    if picture is not None:
        pictures.check_picture_name(picture)
    given = parse_overrides(overrides)
    if idle := [name for name in ("trace", "ttis") if name in given]:
        warn_of_no_effect(idle, "on schedule, which takes the cells of FILE one by one")
    cells = load_scenario(**(given | {"trace": file})).trace_cells()
    if tti is not None and tti >= len(cells):
        raise InputError(f"--tti {tti}: {file} has cells 0 to {len(cells) - 1}")
    chosen = dict(enumerate(cells)) if tti is None else {tti: cells[tti]}
    decided = decisions(nomagym_agents.load(agent, trust_pickle=trust_pickle), [*chosen.values()])
    outcomes = {i: score(*one) for i, one in zip(chosen, decided, strict=True)}
    version = {"format_version": SCHEDULE_FORMAT_VERSION}
    if json is not None:
        described = [
            {
                "tti": i,
                "tone_hz": o.cell.tone_hz,
                "reward": o.reward,
                "assignment": o.assignment.tolist(),
                "devices": device_rows(o),
            }
            for i, o in outcomes.items()
        ]
        write_json(json, version | {"agent": agent, "cells": described})
    if csv is not None:
        rows = [{"tti": i} | row | version for i, o in outcomes.items() for row in device_rows(o)]
        write_bytes(csv, csv_bytes(list(rows[0]), [list(row.values()) for row in rows]))
    if picture is not None:
        pictures.save(pictures.draw(next(iter(outcomes.values()))), picture)
    widths = " or ".join(f"{hz:g}" for hz in sorted({cell.tone_hz for cell in chosen.values()}))
    show(
        f"Tone width: {widths} Hz. It is --set tone_hz, or else the file's tone_hz, or else "
        "180 kHz over the number of tones."
    )
    for i, outcome in outcomes.items():
        show(f"TTI {i}: {summary(outcome)}", outcome_table(outcome))
