"""Sweeps."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from loopback import loopback_only

QUICK = (
    "--steps 96 --ttis 4 --scenario paper-12 --set tones=4 --set envs=8 --set validation_episodes=4"
)


def failing_rule(problem):
    raise ArithmeticError("this rule never works")


@pytest.mark.parametrize(
    "backend", ["sweeps_in_this_process", pytest.param(None, marks=pytest.mark.longer)]
)
def test_a_sweep_pools_seeds_reports_a_failure_and_does_not_redo_runs(cli, request, backend):
    if backend:
        request.getfixturevalue(backend)
    command = f"sweep --out out {QUICK} --seeds 0,1 --workers 2".split()
    status, printed = cli(*command, "--vary", "power=convex,test_sweep:failing_rule")
    assert status == 1 and printed.count("this rule never works") == 2
    runs = sorted(Path("out/power=convex").glob("*/results.json"))
    means = [json.loads(run.read_text())["agents"]["policy"]["reward"]["mean"] for run in runs]
    group = json.loads(Path("out/sweep.json").read_text())["groups"]["power=convex"]
    assert group["seeds"] == [0, 1] and group["reward"]["mean"] == pytest.approx(np.mean(means))
    written = [run.stat().st_mtime_ns for run in runs]
    assert cli(*command, "--vary", "power=convex")[0] == 0
    assert [run.stat().st_mtime_ns for run in runs] == written
    assert "hidden = 64, not 8" in cli(*command, "--vary", "power=convex", "--set", "hidden=8")[1]


@pytest.mark.slow
def test_a_dask_sweep_outlives_a_worker_and_needs_no_shared_disk(tmp_path):
    script = Path(__file__).with_name("dask_cluster.py")
    command = [
        *loopback_only(),
        sys.executable,
        script,
        f"{QUICK} --steps 8000".replace("--set tones=4", ""),
    ]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=600)
    summary = json.loads((tmp_path / "out" / "sweep.json").read_text())
    assert summary["failed"] == {} and summary["groups"]["default"]["seeds"] == [0, 1, 2]
    assert len(list(tmp_path.glob("out/default/seed-*/policy.safetensors"))) == 3
    assert list(
        tmp_path.glob("worker-0/nomagym-*/run.json")
    )  # it was killed in the middle of a run


@pytest.mark.longer
def test_a_grant_free_recipe_sweeps_on_its_own_scenario_and_keeps_its_score(
    cli, sweeps_in_this_process
):
    options = (
        "--seeds 0 --steps 1 --ttis 200 --set ttis=20 --set envs=1 --set validation_episodes=1"
    )
    status, printed = cli("sweep", "--out", "out", "--recipe", "ppo-grant-free", *options.split())
    run = json.loads(Path("out/default/seed-0/results.json").read_text())["agents"]["policy"]
    pooled = json.loads(Path("out/sweep.json").read_text())["groups"]["default"]
    assert status == 0 and "grant-free with ttis=20" in printed and "score" in printed
    assert run["gap_closed"]["mean"] < 0 and pooled["gap_closed"] == pytest.approx(
        run["gap_closed"]
    )
