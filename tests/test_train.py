import json
import shutil
import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

from nomagym import InputError, load_scenario, write_trace
from nomagym_agents import load
from nomagym_agents.policies.networks import ClusterScores
from nomagym_agents.policies.weights import read_tensors, write_tensors
from nomagym_agents.registry import SHIPPED_FOLDER
from nomagym_evaluate import evaluate
from nomagym_train import SB3VecEnv, load_recipe, train
from nomagym_train.run_folder import RunFolder
from nomagym_train.sb3.dqn import TwinDQN
from nomagym_train.sb3.environments import RunEnvironments
from nomagym_train.sb3.replay import Transitions, TwinReplay
from oracle import sample

QUICK = {"envs": 8, "rollout_steps": 6, "hidden": 8, "validation_episodes": 8, "steps": 480}
SMALL = load_scenario("paper-12", devices=12)


class Crash(Exception):
    pass


@pytest.mark.parametrize(
    ("recipe", "steps", "rival"),
    [("ppo", 60_000, "myopic"), ("dqn", 40_000, "myopic"), ("ppo-tti", 15_000, "round-robin")],
)
def test_training_beats_a_baseline_and_the_untrained_policy(tmp_path, recipe, steps, rival):
    train(tmp_path, load_recipe(recipe, steps=steps), "paper-12")
    for baseline in (rival, str(tmp_path / "untrained.safetensors")):
        results = evaluate([tmp_path], "paper-12", ttis=200, baseline=baseline, references=False)
        assert results.agents[str(tmp_path)]["reward_difference"].low > 0


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize(
    "scenario", [SMALL, load_scenario("traffic", devices=20, ttis=3)], ids=["paper", "traffic"]
)
def test_a_resumed_run_ends_exactly_like_an_unbroken_one(tmp_path, algo, scenario):
    def crash(steps, history):
        if steps > 260:
            raise Crash

    recipe = load_recipe(algo, **QUICK, buffer_steps=160)
    train(tmp_path / "whole", recipe, scenario, 3)
    with pytest.raises(Crash):
        train(tmp_path / "broken", recipe, scenario, 3, progress=crash)
    seen = []
    train(
        tmp_path / "broken", recipe, scenario, 3, resume=True, progress=lambda s, h: seen.append(s)
    )
    assert seen[0] == 240
    for name in ("checkpoint.safetensors", "policy.safetensors"):
        whole, broken = (read_tensors(tmp_path / run / name)[0] for run in ("whole", "broken"))
        torch.testing.assert_close(whole, broken, rtol=0, atol=0)


def test_each_segment_plays_new_episodes_and_twins_share_theirs():
    environments, firsts = RunEnvironments(load_recipe(**QUICK), SMALL, 0), []
    for steps in (0, 48):
        environments.reseed(steps)
        firsts += [observation.tobytes() for observation in environments.training.reset()]
    assert [firsts.index(first) for first in firsts] == [i // 4 * 4 for i in range(16)]


def test_the_best_checkpoint_is_kept_and_the_folder_is_complete(tmp_path):
    recipe = load_recipe(**QUICK, learning_rate=0.3)
    rewards = [entry["validation_reward"] for entry in train(tmp_path, recipe, SMALL)]
    assert max(rewards) > rewards[-1]
    assert RunEnvironments(recipe, SMALL, 0).validate(load(tmp_path).network) == pytest.approx(
        max(rewards)
    )
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["scenario"]["devices"], record["versions"]["torch"]) == (12, version("torch"))
    assert record["finished"] and any((tmp_path / "tensorboard").iterdir())


def test_a_run_is_never_overwritten_or_mixed_with_another(cli):
    options = [word for pair in QUICK.items() for word in ("--set", "{}={}".format(*pair))]
    assert cli("train", "--out", "run", "--scenario", "paper-12", *options)[0] == 0
    before = Path("run/checkpoint.safetensors").read_bytes()
    assert "already holds a run" in cli("train", "--out", "run")[1]
    assert "seed = 0, not 1" in cli("train", "--out", "run", "--resume", "--seed", 1)[1]
    with RunFolder(Path("run")).locked():
        assert "another process" in cli("train", "--out", "run", "--resume")[1]
    assert Path("run/checkpoint.safetensors").read_bytes() == before
    assert cli("train", "--out", "run", "--resume", "--steps", 960)[0] == 0
    assert RunFolder(Path("run")).read()["history"][-1]["steps"] == 960


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_run_survives_a_signal(tmp_path, stop):
    command = [
        sys.executable,
        "-m",
        "nomagym",
        "train",
        "--algo",
        "dqn",
        "--steps",
        "40000",
        "--out",
    ]
    subprocess.run([*command, tmp_path / "whole"], check=True)
    folder = RunFolder(tmp_path / "broken")
    with subprocess.Popen([*command, folder.path], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (
            folder.best.exists() and len(folder.read()["history"]) > 2
        ):
            time.sleep(0.02)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert not folder.read()["finished"]
    subprocess.run([*command, folder.path, "--resume"], check=True)
    assert folder.best.read_bytes() == (tmp_path / "whole" / folder.best.name).read_bytes()


def test_training_on_a_trace_never_meets_its_test_cells(tmp_path):
    write_trace(path := tmp_path / "a.npz", [SMALL.sample(seed) for seed in range(10)])
    scenario = load_scenario(trace=path)
    environments, met = RunEnvironments(load_recipe(**QUICK), scenario, 0), set()
    for steps in range(40):
        environments.reseed(steps), environments.training.reset()
        met.add(environments.training.envs[0].cell(0).snr[0, 0])
    assert met == {cell.snr[0, 0] for cell in scenario.trace_cells()[:6]}


@pytest.mark.parametrize("name", ["Brno", "Ostrava"])
def test_train_and_evaluate_run_on_the_public_surveys(tmp_path, public_survey, name):
    scenario = load_scenario(survey=public_survey(name))
    train(tmp_path, load_recipe(**QUICK), scenario)
    results = evaluate([tmp_path, "ppo"], scenario, ttis=100, references=False)
    assert results.agents["ppo"]["reward_difference"].low > 0


def test_the_adapter_follows_sb3s_conventions_and_pads_a_mix():
    def make(**settings):
        return gymnasium.make_vec(
            "NomaUplink-v0", 1, autoreset_mode="SameStep", tones=1, ttis=1, **settings
        )

    envs = SB3VecEnv(make(devices=4), make(devices=8))
    envs.seed(5)
    first = envs.reset()
    assert (first[1] == make(devices=8).reset(seed=6)[0][0]).all() and not first[
        0, first.shape[1] // 2 :
    ].any()
    assert np.array(envs.env_method("action_masks")).tolist() == [[True, False], [True, True]]
    following, _, done, infos = envs.step(np.array([0, 1]))
    assert done.all() and following.any() and infos[1]["cost"] >= 4
    assert not infos[0]["terminal_observation"].any() and not infos[0]["TimeLimit.truncated"]


def test_n_step_returns_stop_at_a_termination_and_skip_a_truncation():
    replay = TwinReplay(6, spaces.Box(0, 9, (1,)), spaces.Discrete(2), "cpu")
    for step in range(8):  # slots are reused: steps 2 to 7 remain
        info = {"TimeLimit.truncated": step == 5}
        replay.add(np.float32([[step]]), None, [0], [10**step / 100], [step in (3, 5)], [info])
    batch = replay.transitions(100, 1, 2, 0.5)
    columns = (batch.returns, batch.later_observations[:, 0], batch.discounts, batch.usable)
    found = dict(
        zip(batch.observations[:, 0].tolist(), torch.stack(columns, 1).tolist(), strict=True)
    )
    assert found == {2: [6, 4, 0, 1], 3: [10, 5, 0, 1], 4: [600, 6, 0, 0], 5: [1000, 7, 0, 0]}


def test_dqn_targets_are_double_and_masked():
    recipe, scenario = load_recipe("dqn", **QUICK), SMALL.replace(devices=3, clusters=6)
    torch.manual_seed(0)
    dqn = TwinDQN(recipe, scenario, 0)
    later = torch.from_numpy(dqn.environments.training.reset())
    scores = dqn.q_net_target.scores.of_rows
    dqn.q_net_target.scores.of_rows = lambda rows: -scores(rows)  # so that the two disagree
    chosen, values = dqn.q_net(later)[:, :3].argmax(1), dqn.q_net_target(later)
    assert (chosen != values.argmax(1)).any() and values[:, 3:].max() < -1e6
    batch = Transitions(later, chosen, torch.ones(8), later, torch.full((8,), 0.5), torch.ones(8))
    torch.testing.assert_close(dqn.targets(batch), 1 + 0.5 * values[range(8), chosen])


def test_scores_follow_their_clusters_and_ignore_padding():
    network, rows = ClusterScores(42, 8), torch.rand(1, 5, 42) + 0.1
    scores, order = network(rows.flatten(1)), [3, 0, 4, 1, 2]
    padded = torch.cat([rows[:, order], torch.zeros(1, 2, 42)], 1)
    torch.testing.assert_close(network(padded.flatten(1))[:, :5], scores[:, order])


def test_damaged_or_mismatched_weights_are_refused(tmp_path):
    good, path = SHIPPED_FOLDER / "ppo.safetensors", tmp_path / "policy.safetensors"
    data, (tensors, facts) = good.read_bytes(), read_tensors(good)
    for damaged in (data[:-9], b"", data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load(tmp_path)
    for change, message in [
        ({"hidden": 3}, "size mismatch"),
        ({"columns": facts["columns"][::-1]}, "other observations"),
    ]:
        write_tensors(path, tensors, facts | change)
        with pytest.raises(InputError, match=message):
            load(tmp_path)
    with pytest.raises(InputError, match="trained with traffic"):
        load("ppo-traffic").assign(sample())


def test_a_run_folder_of_format_1_loads_and_resumes(cli):
    shutil.copytree(Path(__file__).parent / "data" / "run-format-1", "run")
    assert load("run").assign(SMALL.sample(0)).shape == (12,)
    assert cli("train", "--out", "run", "--resume", "--steps", 192)[0] == 0
    assert [entry["steps"] for entry in RunFolder(Path("run")).read()["history"]][-2:] == [144, 192]
