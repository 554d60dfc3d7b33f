"""The built package, installed outside the checkout. The libraries come from this environment."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_and_the_benchmark_run_from_an_installed_copy(tmp_path, source):
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{ROOT.as_uri()}"
    venv.create(home := tmp_path / "env", with_pip=True)
    subprocess.run([home / "bin" / "pip", "install", "--no-deps", requirement], check=True)
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))

    def run(*arguments):
        return subprocess.check_output(
            [home / "bin" / arguments[0], *arguments[1:]], cwd=tmp_path, text=True
        )

    assert str(packages) in run(
        "python", "-c", "import nomagym_train; print(nomagym_train.__file__)"
    )
    assert "greedy" in run("nomagym", "demo", "--out", "demo", "--steps", "60000", "--ttis", "30")
    agents = json.loads((tmp_path / "demo" / "results.json").read_text())["agents"]
    assert all(agents[f"{algo} trained"]["reward_difference"]["low"] > 0 for algo in ("ppo", "dqn"))
    raw = [agents[name]["reward"] for name in ("greedy", "ppo-raw untrained", "ppo-raw trained")]
    assert raw[2]["low"] > max(raw[0]["high"], raw[1]["high"])
    run("nomagym", "bench", "--agents", "ppo-raw,ppo-grant-free", "--json", "scores.json")
    tasks = json.loads((tmp_path / "scores.json").read_text())["tasks"]
    assert tasks["raw"]["agents"]["ppo-raw"]["score"]["low"] > 0.8
    assert tasks["grant-free"]["agents"]["ppo-grant-free"]["score"]["low"] > 0
    assert "ppo+search" in run("nomagym", "evaluate", "--agents", "ppo+search,dqn", "--ttis", "2")


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    # A file stands where each cache folder would go, which stops even the superuser.
    subprocess.run(["cp", "-r", ROOT / "nomagym", tmp_path], check=True)
    for folder in {path.parent for path in tmp_path.rglob("*.py")}:
        subprocess.run(["rm", "-rf", folder / "__pycache__"], check=True)
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "home").touch()
    env = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": ""}
    code = "from nomagym import *; print(score(Cell([[3]], [0], [True]), [0]).reward)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env)
    assert float(printed) == pytest.approx(2)
    assert not list(tmp_path.rglob("*.nbi"))
