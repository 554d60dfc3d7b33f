"""`nomagym evaluate`, `nomagym reproduce` and `nomagym schedule`.

Every run of `nomagym` imports this module, so each command imports what is slow for itself.
"""

from pathlib import Path
from typing import Annotated

import typer

from nomagym import InputError, load_scenario, score
from nomagym.cli import OverwriteOption, ScenarioOption, SetOption
from nomagym.envs.threads import usable_cores
from nomagym.files.atomic import check_new, write_bytes, write_json
from nomagym.files.table import csv_bytes
from nomagym.rendering.text import device_rows, outcome_table, summary
from nomagym.seeds import checked_seed
from nomagym.settings import parse_overrides
from nomagym.terminal import plain_table, progress_bar, show

SCHEDULE_FORMAT_VERSION = 1

WorkersOption = Annotated[int | None, typer.Option(min=1, help="Processes; by default all cores.")]
JsonOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write JSON.")]
CsvOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Write CSV.")]
TrustOption = Annotated[
    bool, typer.Option("--trust-pickle", help="Allow Stable-Baselines3 zips, which can run code.")
]


def evaluate(
    agents: Annotated[
        str, typer.Option(help="Names, run folders or module:name, each perhaps as label=...")
    ] = "greedy,myopic,anneal,ppo,dqn",
    scenario: ScenarioOption = "paper",
    ttis: Annotated[
        int | None, typer.Option(help="By default 500 cells, or 32 episodes with traffic.")
    ] = None,
    seed: int = 0,
    baseline: Annotated[str, typer.Option(help="The agent to pair the others against.")] = "myopic",
    references: Annotated[
        bool | None, typer.Option(help="Work out gap closed, and the gap to the optimum or bound.")
    ] = None,
    json: JsonOption = None,
    csv: CsvOption = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report.")] = None,
    workers: WorkersOption = None,
    overrides: SetOption = None,
    trust_pickle: TrustOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Compare agents on the same cells."""
    from nomagym_evaluate import evaluation, tables

    chosen = load_scenario(scenario, **parse_overrides(overrides))
    check_new(json, csv, html, overwrite=overwrite)
    with progress_bar("evaluating") as progress:
        results = evaluation.evaluate(
            agents,
            chosen,
            ttis=ttis,
            seed=seed,
            baseline=baseline,
            references=references,
            workers=workers or usable_cores(),
            trust_pickle=trust_pickle,
            progress=progress,
        )
    show(*tables.terminal_output(results))
    for path, write in (
        (json, results.write_json),
        (csv, results.write_csv),
        (html, results.write_html),
    ):
        if path is not None:
            write(path)


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for plots and CSV.")] = Path("runs/paper"),
    ttis: Annotated[int, typer.Option(min=2, help="Cells for each point.")] = 100,
    devices: Annotated[str, typer.Option(help="The device counts.")] = "12,24,36,48,72,96",
    seed: int = 0,
    workers: WorkersOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Measure the paper's three figures, under both readings of its path loss."""
    from nomagym_evaluate import paper
    from nomagym_evaluate.tables import Metric

    try:
        counts = sorted({int(count) for count in devices.split(",")})
    except ValueError:
        raise InputError(f"--devices {devices!r}: expected whole numbers, such as 24,48") from None
    check_new(*(out / name for name in paper.FILES), overwrite=overwrite)
    with progress_bar("reproducing") as progress:
        curves = paper.measure(
            counts, ttis, checked_seed(seed), workers or usable_cores(), progress
        )
    paper.write(curves, out)
    headings = ("sum rate over orthogonal", "Jain", "satisfied")
    table, gain = (
        plain_table("scenario", "method", "scheme", *headings, right=headings),
        Metric("", "+z.0%"),
    )
    for point, values in curves.items():
        if point.devices == counts[-1]:
            over = paper.over_orthogonal(curves, point, "sum_rate_bps")
            means = f"{values['jain_index'].mean():.2f}", f"{values['satisfied'].mean():.1f}"
            table.add_row(*map(str, point[:3]), gain.full(over), *means)
    show(f"at {counts[-1]} devices, {ttis} cells each:", table, f"plots and CSV are in {out}")


def schedule(
    file: Annotated[Path, typer.Argument(help="A trace: .csv, .npz or .mat.")],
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
    """Schedule your own cells: each device's cluster, rank, tones, power and rate."""
    import nomagym_agents
    from nomagym.rendering import picture as pictures

    check_new(json, csv, picture, overwrite=overwrite)
    if any(path and path.resolve() == file.resolve() for path in (json, csv, picture)):
        raise InputError(f"{file} is the input, so it cannot be an output too")
    if picture is not None:
        pictures.check_picture_name(picture)
    cells = load_scenario(**(parse_overrides(overrides) | {"trace": file})).trace_cells()
    if tti is not None and tti >= len(cells):
        raise InputError(f"--tti {tti}: {file} has cells 0 to {len(cells) - 1}")
    chosen = dict(enumerate(cells)) if tti is None else {tti: cells[tti]}
    assignments = nomagym_agents.load(agent, trust_pickle=trust_pickle).assign_many(
        [*chosen.values()]
    )
    outcomes = {i: score(chosen[i], one) for i, one in zip(chosen, assignments, strict=True)}
    for i, outcome in outcomes.items():
        show(f"TTI {i}: {summary(outcome)}", outcome_table(outcome))
    version = {"format_version": SCHEDULE_FORMAT_VERSION}
    if json is not None:
        described = [
            {
                "tti": i,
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
