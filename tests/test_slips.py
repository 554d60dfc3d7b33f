"""An ordinary slip gets a clear error or warning: no crash, no wrong number and no lost work."""

import copy
import dataclasses
import gc
import io
import json
import os
import random
import shutil
import signal
import struct
import subprocess
import sys
import threading
import types
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import scipy.io
import torch
from gymnasium.envs.registration import EnvSpec

from nomagym import (
    Cell,
    InputError,
    InputWarning,
    Scenario,
    load_scenario,
    read_trace,
    score,
    wrappers,
    write_trace,
)
from nomagym.channels import FadingRequest, TappedDelayLine
from nomagym.files.atomic import write_bytes
from nomagym.files.toml import preset_names
from nomagym.scenarios.scenario import PRESETS
from nomagym_agents import load
from nomagym_agents.registry import SHIPPED_FOLDER
from nomagym_evaluate import evaluate
from nomagym_train import load_recipe
from nomagym_train.recipe import RECIPES
from oracle import random_assignment, sample

TONE, TTI = IDS = ("NomaUplink-v0", "NomaUplinkTTI-v0")
TINY = load_scenario("paper-12", devices=8, tones=5)


def device_numbers(cell):
    return cell.snr.argmax(axis=0) + cell.cluster_count


def meddler(cell):
    cell.target_bps = np.zeros(cell.devices)
    return np.arange(cell.tones) % cell.cluster_count


def half_power(problem):
    return np.full(problem.snr.shape, 0.5 / problem.snr.shape[1])


def python(code, **env):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | env, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("seed", "calls", "seconds"),
    [(0, 380, 10**6), pytest.param(1, 10**9, 600, marks=pytest.mark.slow)],
)
def test_no_public_call_crashes_or_reads_out_of_bounds(tmp_path, seed, calls, seconds):
    command = [
        sys.executable,
        Path(__file__).with_name("fuzz.py"),
        *map(str, (seed, calls, seconds)),
    ]
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    made, _, accepted, _ = done.stdout.split()
    print(done.stdout)
    assert 0.1 < int(accepted) / int(made) < 0.9  # so both the checks and the engine were tried


def test_search_checks_the_answer_that_it_starts_from(cli):
    status, printed = cli("evaluate", "--agents", "test_slips:device_numbers+search")
    assert status == 2 and "assignment names cluster" in printed and "device_numbers" in printed


def test_an_agent_cannot_change_the_cell_that_it_is_scored_on():
    results = evaluate({"mine": meddler}, TINY, ttis=3, baseline="round-robin", references=False)
    assert results.agents["mine"]["tie_rate"].mean == 1


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("snr", lambda snr: snr[:, :5] * 2),
        ("target_bps", lambda target: list(target * 9)),
        ("urllc", lambda urllc: ~urllc),
        ("tone_hz", lambda hz: hz / 9),
        ("max_cluster_size", lambda size: 2),
        ("clusters", lambda groups: [group[::-1] for group in groups[::-1]]),
    ],
)
def test_assigning_to_a_cell_equals_making_it_so(name, change):
    cell = sample("paper-12")
    arguments = {n: getattr(cell, n) for n in ("snr", "target_bps", "urllc", "tone_hz")}
    value, cell.note = change(getattr(cell, name)), "kept"
    assert cell.clusters
    setattr(cell, name, value)
    made = Cell(**(arguments | {name: value}))
    assert (cell.clusters, cell.tones, cell.note) == (made.clusters, made.tones, "kept")
    assert (
        score(cell, random_assignment(made)).reward == score(made, random_assignment(made)).reward
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("snr", np.ones((3, 12))),
        ("tones", 5),
        ("clusters", [[0]]),
        ("cluster_count", 1),
        ("rules", 1),
    ],
)
def test_a_bad_assignment_to_a_cell_raises_and_changes_nothing(name, value):
    cell, assignment = sample("paper-12"), np.arange(12) % 6
    with pytest.raises(InputError):
        setattr(cell, name, value)
    assert score(cell, assignment).reward == score(sample("paper-12"), assignment).reward


def test_writing_into_a_deep_copy_takes_effect_and_is_checked():
    cell = sample("paper-12")
    assert cell.clusters
    cell = copy.deepcopy(cell)
    cell.snr[-1] *= 1e9
    assert cell.clusters == Cell(cell.snr, cell.target_bps, cell.urllc).clusters
    cell.snr[0, 0] = np.nan
    with pytest.raises(InputError, match=r"snr\[0, 0\] is nan"):
        load("ppo").assign(cell)


def test_copies_of_settings_queues_and_fading_requests_are_checked():
    assert TINY.model_copy(update={"devices": 5}).sample(0).devices == 5
    for make in (lambda **c: TINY.model_copy(update=c), Scenario.model_construct):
        with pytest.raises(InputError, match="max_cluster_size is 16"):
            make(max_cluster_size=16)
    cell = sample("traffic")
    with pytest.raises(InputError, match=r"queues.packet_bits\[0\] is 0"):
        cell.queues = dataclasses.replace(cell.queues, packet_bits=cell.queues.packet_bits * 0)
    short = FadingRequest(np.arange(9, dtype=np.uint64), np.zeros(2, int), 4, 15e3, 0.01)
    with pytest.raises(InputError, match="one entry of each for every row"):
        TappedDelayLine((0,), (0,))(short)


def mat_bytes(**extra):
    file = io.BytesIO()
    scipy.io.savemat(file, {"snr_db": np.full((2, 3), 12.0), "target_bps": [5, 9]} | extra)
    return file.getvalue()


def test_a_mat_file_that_crashes_scipy_is_an_error(tmp_path):
    data = bytearray(mat_bytes(urllc=[1, 0]))
    data[data.index(b"snr_db") + 8] = 0xF0  # the numbers' type, which scipy looks up unchecked
    (path := tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match=r"cannot read .*a\.mat: it is damaged"):
        read_trace(path)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def string_named(name):
    sizes, flags = element(5, struct.pack("<2i", 1, 1)), "<2I"
    body = element(6, struct.pack(flags, 13, 0)) + sizes + element(1, b"") + element(6, bytes(4))
    labels = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack(flags, 17, 0)) + labels + element(14, body))


def test_a_matlab_object_matters_only_where_it_is_needed(tmp_path):
    (path := tmp_path / "a.mat").write_bytes(mat_bytes(urllc=[1, 0]) + string_named(b"note"))
    assert read_trace(path)[0].urllc.tolist() == [True, False]
    path.write_bytes(mat_bytes() + string_named(b"type"))
    with pytest.raises(InputError, match=r"variable type .* cellstr\(type\)"):
        read_trace(path)


def test_loaded_weights_do_not_follow_their_file(tmp_path):
    agent, cell = (
        load(path := Path(shutil.copy(SHIPPED_FOLDER / "ppo.safetensors", tmp_path))),
        sample(),
    )
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert (agent.assign(cell) == load("ppo").assign(cell)).all()


@pytest.mark.parametrize("observation", ["features", "raw"])
def test_changing_a_returned_observation_changes_nothing_else(observation):
    envs, other = (gymnasium.make_vec(TONE, 2, observation=observation) for _ in range(2))
    envs.reset(seed=0)[0][:] = 9
    other.reset(seed=0)
    some = {"reset_mask": np.array([True, False])}
    for act in (lambda e: e.reset(options=some), lambda e: e.step([1, 1])):
        assert (act(envs)[0] == act(other)[0]).all()


def test_gap_closed_gives_way_to_its_reason_where_anneal_has_no_clear_lead(cli):
    options = "--scenario paper-12 --set estimate_error=0.01 --ttis 8 --workers 1 --json a.json"
    _, printed = cli("evaluate", "--agents", "greedy", *options.split())
    assert "anneal does not clearly beat myopic" in printed
    document = json.loads(Path("a.json").read_text())
    assert document["agents"]["greedy"]["gap_closed"] == {"mean": None, "low": None, "high": None}


@pytest.mark.parametrize(
    ("base", "setting"),
    [
        ({"trace": "a.npz"}, {"urllc_budget_dbm": 23}),
        ({"trace": "a.npz"}, {"fading": "etu"}),
        ({"survey": "a.csv"}, {"shadowing_db": 8}),
        ({"survey": "a.csv"}, {"reference_signal_dbm": 20}),
        ({}, {"doppler_hz": 50}),
        ({}, {"tti_s": 0.5}),
        ({}, {"split": "test"}),
        ({}, {"queue_packets": 1}),
        ({"traffic": "poisson", "urllc_packets_per_s": 99}, {"alarm_fraction": 1}),
        ({"traffic": "poisson", "urllc_packets_per_s": 99}, {"urllc_target_bps": 5}),
        ({"urllc_fraction": 0}, {"urllc_penalty": 9}),
        ({"max_cluster_size": 1}, {"sic_residual": 0.5}),
        ({"fading": "flat"}, {"estimate_delay_ttis": 3}),
    ],
    ids=str,
)
def test_a_setting_that_changes_no_reward_is_named_in_a_warning(
    base, setting, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_trace("a.npz", [TINY.sample(0)])
    Path("a.csv").write_text("path_loss_db\n140\n150\n")
    with pytest.warns(InputWarning, match=f"^{next(iter(setting))} has no effect"):
        changed = load_scenario(**base, **setting)
    with warnings.catch_warnings(action="error"):
        cells = [scenario.sample(0) for scenario in (load_scenario(**base), changed)]
    assert len({score(cell, random_assignment(cell)).reward for cell in cells}) == 1


def test_only_the_users_own_settings_draw_a_warning(cli):
    with warnings.catch_warnings(action="error"):
        for preset in preset_names(PRESETS):
            scenario = load_scenario(preset).replace(devices=24)
            assert scenario.grant_free or scenario.rules
        assert all(map(load_recipe, preset_names(RECIPES)))
    Path("a.toml").write_text('format_version = "1"\nbase = "paper-12"\ndoppler_hz = 3')
    assert "warning: doppler_hz has no effect" in cli("scenarios", "a.toml")[1]
    with pytest.warns(InputWarning, match="n_steps has no effect unless algo is 'dqn'"):
        load_recipe("ppo", n_steps=5)
    with pytest.warns(InputWarning, match="ttis has no effect"):
        evaluate("greedy", TINY.replace(ttis=5), ttis=2, references=False)


def test_asking_for_the_rules_of_grant_free_access_says_that_it_has_none():
    with pytest.raises(InputError, match="no cells to schedule"):
        assert load_scenario("grant-free").rules


def test_schedule_says_which_tone_width_it_took(cli):
    Path("a.csv").write_text("type,target_bps,snr_db_0,snr_db_1\nmMTC,1,0,0\n")
    assert "Tone width: 90000 Hz" in cli("schedule", "a.csv", "--agent", "myopic")[1]


@pytest.fixture
def interrupt(monkeypatch):
    """Repeat some work until an alarm does what Ctrl-C does. None may be swallowed."""
    swallowed = []
    gc.collect()  # Python drops an interrupt that lands in a finalizer of other tests' garbage
    monkeypatch.setattr(sys, "unraisablehook", swallowed.append)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)

    def run(work, after_s):
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, after_s)
            while not swallowed:
                work()
            pytest.fail(f"swallowed in {swallowed[0].object!r}")

    yield run
    signal.signal(signal.SIGALRM, before)


def test_ctrl_c_always_arrives_as_keyboard_interrupt(interrupt):
    cell, env = sample(power=half_power), gymnasium.make(TTI, ttis=2).unwrapped
    assignment, rng = random_assignment(cell), random.Random(0)
    right = score(cell, assignment).reward

    def scoring():
        assert score(cell, assignment).reward == right

    def stepping():
        env.reset(), env.step(assignment), env.step(assignment)

    stepping()
    for work in (scoring, stepping) * 200:
        interrupt(work, rng.uniform(1e-4, 3e-3))


@pytest.mark.parametrize("power", ["convex", half_power])
def test_ctrl_c_ends_a_search_that_would_take_years(interrupt, power):
    cell = sample(power=power)
    load("anneal[proposals=1]").assign(cell)
    interrupt(lambda: load("anneal[proposals=1e15]").assign(cell), 0.05)


def test_files_are_written_through_a_closed_pipe_and_a_missing_backend(tmp_path):
    options = "--scenario paper-12 --agents greedy --ttis 2 --no-references --workers 1"
    command = [sys.executable, "-m", "nomagym", "evaluate", *options.split()]
    env = os.environ | {"MPLBACKEND": "module://not_installed.backend_inline"}
    reading, writing = os.pipe()
    os.close(reading)
    subprocess.run([*command, "--json", "a", "--html", "b"], cwd=tmp_path, env=env, stdout=writing)
    os.close(writing)
    assert json.loads((tmp_path / "a").read_text())["units"] == 2 and (tmp_path / "b").exists()


def test_an_output_is_written_through_a_link_or_a_pipe(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "target")
    write_bytes(link, b"one")
    assert link.is_symlink() and (tmp_path / "target").read_bytes() == b"one"
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=write_bytes, args=(pipe, b"two"))
    writer.start()
    assert pipe.read_bytes() == b"two" and pipe.is_fifo()
    writer.join()


def test_a_second_writer_does_not_take_the_firsts_temporary_file(tmp_path, monkeypatch):
    def write_meanwhile(descriptor):
        monkeypatch.undo()
        write_bytes(tmp_path / "a", b"second")

    monkeypatch.setattr(os, "fsync", write_meanwhile)
    write_bytes(tmp_path / "a", b"first")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("limit", [3, 5, 7])
def test_a_vector_limits_its_episodes_as_gymnasiums_wrapper_does(mode, limit):
    options = {"scenario": TINY, "ttis": 1, "max_episode_steps": limit}
    native = gymnasium.make_vec(TONE, 2, autoreset_mode=mode, **options)
    plain = gymnasium.make_vec(TONE, 2, "sync", {"autoreset_mode": mode}, **options)
    native.reset(seed=7), plain.reset(seed=7)
    assert native.np_random_seed == 7
    for _ in range(16):
        ours, theirs = native.step([0, 1]), plain.step(np.array([0, 1]))
        np.testing.assert_equal(ours[:4], theirs[:4])
        assert ours[4].keys() == theirs[4].keys()


@pytest.mark.parametrize("wrap", wrappers.__all__)
def test_a_spec_with_a_scenario_and_a_mask_wrapper_survives_json(wrap):
    env = getattr(wrappers, wrap)(gymnasium.make(TTI, scenario=TINY.replace(power=half_power)))
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_equal(again.reset(seed=1), env.reset(seed=1))
    assert again.step([0] * 5)[1] == env.step([0] * 5)[1]


def test_workers_take_a_function_that_no_module_holds():
    done = python(
        "import numpy, nomagym_evaluate\n"
        "def in_turn(cell): return numpy.arange(cell.tones) % len(cell.clusters)\n"
        "results = nomagym_evaluate.evaluate({'mine': in_turn}, 'paper-12', ttis=130, workers=2,\n"
        "    baseline='round-robin', references=False)\n"
        "print(results.agents['mine']['tie_rate']['mean'])"
    )
    assert done.stdout == "1.0\n", done.stderr


def test_a_notebook_is_shown_every_frame(monkeypatch):
    frames, shell = [], types.SimpleNamespace(kernel=None, execution_count=1)

    def display(picture, display_id):
        frames.append(picture)
        return types.SimpleNamespace(update=frames.append)

    env = gymnasium.make(TONE, scenario=TINY, render_mode="human")
    gymnasium.make(TONE, scenario=TINY, render_mode="rgb_array").unwrapped.render()  # load it
    shown = types.SimpleNamespace(display=display, Image=bytes)
    monkeypatch.setitem(
        sys.modules,
        "IPython",
        types.SimpleNamespace(display=shown, get_ipython=lambda: shell, version_info=(9, 0)),
    )
    env.reset(seed=0), env.step(0), env.step(1)
    assert len(set(frames)) == 3


def test_a_policy_decides_on_one_thread_and_leaves_torchs_as_they_were():
    from nomagym_agents import from_policy

    before, seen = torch.get_num_threads(), set()
    torch.set_num_threads(3)
    from_policy(lambda _, masks: seen.add(torch.get_num_threads()) or [0]).assign(TINY.sample(0))
    assert (seen, torch.get_num_threads()) == ({1}, 3)
    torch.set_num_threads(before)


def test_disabling_numba_gets_a_clear_message():
    done = python("import nomagym; nomagym.load_scenario().sample(0)", NUMBA_DISABLE_JIT="1")
    assert done.stderr.strip().endswith("unset NUMBA_DISABLE_JIT")
