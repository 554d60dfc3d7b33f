"""The starters and the multi-agent examples, run as a user runs them."""

import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.libraries

EXAMPLES = Path(__file__).parents[2] / "examples"
LEAST_SCORES = {"raw": 0.8, "joint": 0.75, "grant-free": 0.2}


def printed_by(example, folder, *options):
    command = [sys.executable, EXAMPLES / example, *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr[-3000:]
    print(example, *re.findall(r".*(?:score|mean reward) .*", done.stdout), sep="\n")
    return done.stdout


def run_starter(task, folder, *options):
    """Return what a starter printed, and its entry in the JSON."""
    example = f"starter_{task.replace('-', '_')}.py"
    printed = printed_by(example, folder, "--json", "scores.json", *options)
    scores = json.loads((folder / "scores.json").read_text())
    return printed, scores["tasks"][task]["agents"]["starter"]


@pytest.mark.parametrize("task", LEAST_SCORES)
@pytest.mark.in_full
def test_a_starter_reaches_its_score_and_its_saved_weights_score_the_same(task, tmp_path):
    printed, trained = run_starter(task, tmp_path, "--save", "weights.pt")
    assert trained["score"]["mean"] > LEAST_SCORES[task]
    assert re.search(r"KL \S+ +clip fraction \S+ +entropy \S+", printed)
    _, loaded = run_starter(task, tmp_path, "--load", "weights.pt", "--steps", "0")
    assert loaded["score"] == trained["score"]
    assert loaded["training_minutes"] >= trained["training_minutes"] > 0


def test_the_joint_starter_learns_to_give_out_its_own_tones(tmp_path):
    _, untrained = run_starter("joint", tmp_path, "--own-tones", "--steps", "0")
    _, trained = run_starter("joint", tmp_path, "--own-tones", "--steps", "400000")
    assert trained["score"]["low"] > untrained["score"]["high"]


@pytest.mark.parametrize("example", ["supersuit_ppo.py", "benchmarl_mappo.py"])
def test_a_multi_agent_library_learns_grant_free_access(example, tmp_path):
    if example.startswith("benchmarl") and not importlib.util.find_spec("benchmarl"):
        pytest.skip("BenchMARL needs an older TorchRL, and so an environment of its own")
    printed = printed_by(example, tmp_path)
    untrained, trained = map(float, re.findall(r"mean reward (\S+)", printed))
    assert trained > untrained + 0.5
