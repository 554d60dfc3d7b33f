"""`nomagym train`, `nomagym sweep`, `nomagym history` and `nomagym demo`.

Every run of `nomagym` imports this module, so each command imports what is slow for itself.
"""

import itertools
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from nomagym.cli import OverwriteOption, ScenarioOption, SeedOption, SetOption, left_out
from nomagym.cli.terminal import progress_bar, show
from nomagym.cores import usable_cores
from nomagym.errors import unknown
from nomagym.files.atomic import check_new
from nomagym.rendering.tables import literal, plain_table
from nomagym.scenarios.describing import as_options, data_in_use, described
from nomagym.settings import names_among, parse_overrides, warn_of_no_effect
from nomagym_train.request import request_from
from nomagym_train.run_folder import RunFolder

AlgoOption = Annotated[str | None, typer.Option(help="ppo (the default), dqn, imitation or cem.")]
RecipeOption = Annotated[str | None, typer.Option(help="A shipped recipe, or a TOML file.")]
StepsOption = Annotated[int | None, typer.Option(help="Environment steps, if not the recipe's.")]


def train(
    out: Annotated[Path, typer.Option(help="The run folder.")],
    algo: AlgoOption = None,
    recipe: RecipeOption = None,
    scenario: Annotated[str | None, typer.Option(help="A preset (paper), or a TOML file.")] = None,
    steps: StepsOption = None,
    seed: Annotated[int | None, typer.Option(help="By default 0.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint.")
    ] = False,
    overrides: SetOption = None,
) -> None:
    """Train an agent into a run folder."""
    from nomagym_train.training import train_with_bar

    record = RunFolder(out).read() if resume else None
    request = request_from(algo, recipe, scenario, seed, _with_steps(overrides, steps), record)
    try:
        history = train_with_bar(out, request, resume)
    except KeyboardInterrupt:
        show(f"Stopped. To go on from the last checkpoint: nomagym train --out {out} --resume")
        raise typer.Exit(130) from None
    best = max(history, key=lambda entry: entry["validation_reward"])
    settings, mixed = request.scenario.as_dict(), " and its mix" * bool(request.recipe.mix)
    show(
        f"Best validation reward {best['validation_reward']:.4g} on {described(settings)}{mixed}, "
        f"after {best['steps']:,} steps with seed {request.seed}.",
        *data_in_use(request.scenario.for_split("validation")),
        f"Next: nomagym evaluate --agents {shlex.quote(str(out))} {as_options(settings)}",
    )


def sweep(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder for the runs.")],
    seeds: Annotated[str, typer.Option(help="Training seeds.")] = "0,1,2",
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="A setting's values to try.")
    ] = None,
    algo: AlgoOption = None,
    recipe: RecipeOption = None,
    scenario: ScenarioOption = "paper",
    steps: StepsOption = None,
    ttis: Annotated[int | None, typer.Option(min=1, help="TTIs to evaluate each run on.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on Dask.")] = None,
    overrides: SetOption = None,
) -> None:
    """Train and evaluate seeds by settings.

    Run it again to finish what is left.
    """
    from nomagym_evaluate.output.tables import COMPARISON
    from nomagym_evaluate.statistics import Estimate
    from nomagym_train.sweep import plan as sweeps

    if scheduler and workers:
        warn_of_no_effect(["--workers"], "with --scheduler")
    fixed = _with_steps(overrides, steps)
    named = None if left_out(context, "scenario") else scenario
    jobs = sweeps.plan(
        lambda varied: request_from(algo, recipe, named, 0, fixed | varied), seeds, vary or [], ttis
    )
    with progress_bar("sweeping") as progress:
        summary = sweeps.run(jobs, out, workers or usable_cores(), scheduler, progress)
    groups = summary["groups"]
    metrics = {k: m for k, m in COMPARISON.items() if any(k in one for one in groups.values())}
    table = plain_table(
        "settings", "scenario", "seeds", *(metric.heading for metric in metrics.values())
    )
    for name, group in groups.items():
        texts = [m.full(Estimate(**group[k])) if k in group else "-" for k, m in metrics.items()]
        table.add_row(*map(literal, [name, group["scenario"], len(group["seeds"]), *texts]))
    notes = [f"{name}: {note}" for name, g in groups.items() for note in g["notes"]]
    show(table, *notes, *(f"{name} failed: {error}" for name, error in summary["failed"].items()))
    if summary["failed"]:
        raise typer.Exit(1)


def history(
    runs: Annotated[list[str], typer.Option(help="Run folders. label=runs/ppo-* pools seeds.")],
    against: Annotated[str, typer.Option(help="steps, or seconds of training.")] = "steps",
    shown: Annotated[
        list[str] | None,
        typer.Option(
            "--show", help="Of validation_reward (the default), kl, clip_fraction, entropy."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw a PDF, SVG or PNG.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write CSV.")] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Draw the learning curves of run folders."""
    from nomagym_evaluate.output import plots
    from nomagym_train import history as curves

    axis = "seconds" if against == "time" else against
    if axis not in curves.AXES:
        raise unknown("axis", against, curves.AXES)
    metrics = names_among("metric", ",".join(shown or ["validation_reward"]), list(curves.METRICS))
    check_new(plot, csv, overwrite=overwrite)
    agents = curves.read_runs(",".join(runs))
    curves.check_logged(agents, axis, metrics)
    if plot is not None:
        plots.save(curves.figure_of(agents, axis, metrics), plot, curves.caption(agents))
    if csv is not None:
        curves.write_csv(csv, agents, axis, metrics)
    show(curves.caption(agents), curves.table_of(agents, axis, metrics))


def demo(
    out: Annotated[Path | None, typer.Option(help="By default a new folder in runs.")] = None,
    steps: Annotated[
        int, typer.Option(help="Environment steps for PPO and DQN; ppo-raw gets 6 times as many.")
    ] = 200_000,
    ttis: Annotated[int, typer.Option(min=1, help="Cells to evaluate on.")] = 100,
    seed: SeedOption = 0,
) -> None:
    """Watch agents learn, and compare them with baselines.

    It trains ppo-raw on the raw channels, and PPO and DQN on the look-ahead features.
    """
    from nomagym_train import demo as demos

    folders = (Path("runs", f"demo-{i}" if i > 1 else "demo") for i in itertools.count(1))
    demos.run(out or next(folder for folder in folders if not folder.exists()), steps, ttis, seed)


def _with_steps(overrides: list[str] | None, steps: int | None) -> dict[str, Any]:
    return parse_overrides(overrides) | ({} if steps is None else {"steps": steps})
