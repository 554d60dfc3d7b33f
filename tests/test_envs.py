import copy
import multiprocessing
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import given

from nomagym import InputError, score, wrappers
from nomagym.observations.lookahead.features import FEATURES
from oracle import cells, random_assignment, sample

TONE, TTI, JOINT = IDS = [f"nomagym:Noma{n}-v0" for n in ("Uplink", "UplinkTTI", "Joint")]
SMALL = {"scenario": "paper-12", "ttis": 2}
TRAFFIC = {"scenario": "traffic", "ttis": 3, "devices": 40}


def play(env, steps, seed=0):
    """Return everything that some steps of random actions give, as comparable values."""
    space, seen = copy.deepcopy(env.action_space), []
    space.seed(seed)
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(space.sample())
        seen.append((observation.tobytes(), np.asarray(reward).tobytes()))
        if not isinstance(env, gymnasium.vector.VectorEnv) and (terminated or truncated):
            env.reset()
    return seen


def started(env, seed=0):
    env.reset(seed=seed)
    return env


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("settings", [{}, TRAFFIC], ids=["paper", "traffic"])
def test_both_checkers_pass_without_a_warning(env_id, settings):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(env_id, **settings).unwrapped, skip_render_check=bool(settings))
        sb3_check_env(gymnasium.make(env_id, **settings))


@given(cells())
def test_per_tone_rewards_add_up_to_the_ttis_reward(cell):
    assignment = random_assignment(cell)
    outcome = score(cell, assignment)
    size = {"devices": 12, "tones": cell.tones, "max_cluster_size": 8, "clusters": 12}
    for env, actions in [
        (gymnasium.make(TONE, **size), assignment),
        (gymnasium.make(TONE, **size, sparse=True, observation="full"), assignment),
        (gymnasium.make(TTI, **size), [assignment]),
    ]:
        first, _ = env.reset(options={"cell": cell})
        observations, rewards, terminated, _, infos = zip(*map(env.step, actions), strict=True)
        assert sum(rewards) == pytest.approx(outcome.reward, abs=1e-9)
        assert terminated == (*[False] * (len(actions) - 1), True)
        assert all(map(env.observation_space.contains, (first, *observations)))
        assert infos[-1]["cost"] == (~outcome.satisfied).sum()
        assert infos[-1]["missed_urllc"] == (~outcome.satisfied & cell.urllc).sum()
        assert infos[-1]["sum_rate_bps"] == pytest.approx(outcome.rate_bps.sum())


@pytest.mark.parametrize("settings", [{}, {"estimate_error": 0.2}, TRAFFIC], ids=str)
def test_dense_sparse_and_per_tti_episodes_pay_what_score_does(settings):
    dense, sparse = (started(gymnasium.make(TONE, **settings, sparse=s)) for s in (False, True))
    whole = started(gymnasium.make(TTI, **settings))
    for tti in range(3):
        cell = whole.unwrapped.cell
        assignment = random_assignment(cell, tti)
        expected = pytest.approx(score(cell, assignment).reward)
        assert sum(dense.step(action)[1] for action in assignment) == expected
        assert [sparse.step(a)[1] for a in assignment] == [*[0] * (cell.tones - 1), expected]
        assert whole.step(assignment)[1] == expected


def test_the_features_say_what_each_action_would_pay():
    env = started(gymnasium.make(TONE))
    for action in range(20):
        observation = env.step(action % 7)[0]
    rows = observation.reshape(12, len(FEATURES))
    paid = [copy.deepcopy(env).step(action)[1] for action in range(12)]
    assert 2 * rows[:, FEATURES.index("reward_gain")] == pytest.approx(paid, abs=1e-5)
    assert rows[:, FEATURES.index("tones_left")] == pytest.approx(28 / 48)
    assert rows[:, FEATURES.index("ttis_left")] == pytest.approx(0.9)


def test_the_features_see_better_tones_coming():
    from nomagym import Cell

    # Device 0 can be served on tones 1 and 3 alone, and device 1 sets the same price everywhere.
    cell = Cell([[0.5, 7, 0.6, 3.5], [1e3] * 4], [2000, 0], [True, False], 1000.0, 1)
    env = gymnasium.make(TONE, devices=2, tones=4, max_cluster_size=1)
    row = dict(zip(FEATURES, env.reset(options={"cell": cell})[0], strict=False))
    assert (row["merit_rank"], row["plan_tones"], row["plan_penalty"]) == (1, 0.25, 0)
    assert row["plan_gain"] < 0
    row = dict(zip(FEATURES, env.step(1)[0], strict=False))
    assert (row["merit_rank"], row["penalty_after"]) == (0, 0)
    assert row["plan_gain"] == pytest.approx((3 - np.log2(4.5)) / 4)


def test_the_matrix_shows_devices_in_cluster_and_rank_order():
    env = gymnasium.make(TTI, devices=7)
    observation, _ = env.reset(seed=4)
    cell, places = sample(seed=4, devices=7), observation[:-1].reshape(2, 4, 51)
    for c, members in enumerate(cell.clusters):
        rows = places[c, : len(members)]
        assert 50 * rows[:, :48] == pytest.approx(10 * np.log10(cell.snr[members]), abs=1e-3)
        assert (rows[:, 49] == cell.urllc[members]).all()
        assert 3750 * np.expm1(2 * rows[:, 50]) == pytest.approx(cell.target_bps[members], rel=1e-4)
    assert not places[1, 3].any()
    full = gymnasium.make(TONE, devices=7, observation="full")
    full.reset(seed=4)
    tail = full.step(1)[0][2 * len(FEATURES) :]
    assert tail.tolist() == [*observation, 1.0, *[0] * 47]


@pytest.mark.parametrize("env_id", IDS)
def test_observations_never_show_the_true_channel(env_id):
    from nomagym import Cell

    cell, seen = sample("paper-12"), []
    for truth in (cell.snr, cell.snr[::-1]):
        env = gymnasium.make(env_id, scenario="paper-12")
        estimated = Cell(cell.snr, cell.target_bps, cell.urllc, 15_000.0, true_snr=truth)
        first = env.reset(options={"cell": estimated})[0].tobytes()
        seen.append(
            [first, *(step[0] for step in play(env, {TTI: 1, TONE: 12, JOINT: 36}[env_id]))]
        )
    assert seen[0] == seen[1]


def test_a_masked_action_wastes_the_tone():
    env = started(gymnasium.make(TONE, devices=2, clusters=4, tones=3))
    assert env.unwrapped.action_masks().tolist() == [True, True, False, False]
    assert [env.step(3)[1] for _ in range(3)] == [-2, 0, 0]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("settings", [SMALL, TRAFFIC], ids=["paper", "traffic"])
def test_a_seed_fixes_the_episodes_and_a_copy_goes_on_with_them(env_id, settings):
    env, other = (started(gymnasium.make(env_id, **settings), 5) for _ in range(2))
    assert play(env, 5) == play(other, 5)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert play(env, 80, 1) == play(copies[0], 80, 1) == play(copies[1], 80, 1)
    assert play(started(env, 5), 30) == play(started(other, 5), 30) != play(started(env, 6), 30)


@pytest.mark.parametrize(
    ("env_id", "action"),
    [
        (TONE, 12),
        (TONE, -1),
        (TONE, 0.5),
        (TONE, [0, 1]),
        (TTI, 0),
        (TTI, [0] * 47),
        (TTI, [12] * 48),
    ],
)
def test_an_action_outside_the_space_raises_and_changes_nothing(env_id, action):
    env, untouched = (started(gymnasium.make(env_id).unwrapped) for _ in range(2))
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert play(env, 2) == play(untouched, 2)


def test_a_step_needs_a_running_episode():
    env, envs = gymnasium.make(TTI, ttis=1).unwrapped, gymnasium.make_vec(TONE, 2)
    with pytest.raises(ResetNeeded):
        envs.step([0, 0])
    with pytest.raises(ResetNeeded):
        env.step([0] * 48)
    assert started(env).step([0] * 48)[2]
    with pytest.raises(ResetNeeded):
        env.step([0] * 48)


def test_a_cell_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="takes 48 tones"):
        gymnasium.make(TONE).reset(options={"cell": sample("paper-12")})
    with pytest.raises(InputError, match="Did you mean 'cell'"):
        gymnasium.make(TONE).reset(options={"cel": sample()})
    with pytest.raises(InputError, match="too large"):
        gymnasium.make_vec(TONE, 10**9)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("settings", [SMALL, TRAFFIC], ids=["paper", "traffic"])
def test_the_native_vector_equals_gymnasiums_vector_of_single_environments(env_id, mode, settings):
    native = gymnasium.make_vec(env_id, 33, autoreset_mode=mode, threads=2, **settings)
    plain = gymnasium.make_vec(env_id, 33, "sync", {"autoreset_mode": mode}, **settings)
    np.testing.assert_equal(native.reset(seed=7), plain.reset(seed=7))
    native.action_space.seed(0)
    for step in range(12 if env_id == TTI else 80):
        actions = native.action_space.sample()
        result = native.step(actions)
        np.testing.assert_equal(*(listed(one) for one in (result, plain.step(actions))))
        assert np.array_equal(native.call("action_masks"), plain.call("action_masks"))
        again = (result[2] | result[3]) & (mode is AutoresetMode.DISABLED)
        if step == 0:
            again |= np.arange(33) % 3 == 0  # from here on, the episodes are out of step
        if again.any():
            np.testing.assert_equal(
                *(e.reset(options={"reset_mask": again}) for e in (native, plain))
            )


def listed(result):
    *arrays, info = result
    info = {
        name: value for name, value in info.items() if name not in ("final_info", "_final_info")
    } | {f"final {name}": value for name, value in info.get("final_info", {}).items()}
    return [*arrays, {name: list(value) for name, value in info.items()}]


def play_and_send(envs, pipe):
    pipe.send(play(envs, 15))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_threaded_vector_goes_on_in_a_child_process(method):
    import torch

    envs = started(gymnasium.make_vec(TONE, 64, threads=3, **SMALL))
    play(envs, 14)
    torch.ones(300, 300) @ torch.ones(300, 300)
    context = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=play_and_send, args=(envs, sender), daemon=True)
    child.start()
    assert receiver.poll(200) and receiver.recv() == play(envs, 15)


@pytest.mark.parametrize("env_id", [TONE, TTI])
@pytest.mark.parametrize(
    ("wrap", "keys", "dtype"),
    [
        (wrappers.for_rllib, ("observations", "action_mask"), np.float32),
        (wrappers.for_tianshou, ("obs", "mask"), bool),
        (wrappers.for_torchrl, ("observation", "action_mask"), bool),
        (wrappers.for_gymnasium, ("observation", "action_mask"), np.int8),
    ],
)
def test_wrappers_show_the_current_mask_in_each_librarys_form(env_id, wrap, keys, dtype):
    env = wrap(gymnasium.make(env_id, **TRAFFIC))
    envs = wrap(gymnasium.make_vec(env_id, 2, autoreset_mode="SameStep", **TRAFFIC))
    env.reset(seed=1), envs.reset(seed=1)
    truncated = False
    while not truncated:
        observation, _, _, truncated, _ = env.step(np.zeros(env.action_space.shape, int))
        batch, *_, info = envs.step(np.zeros(envs.action_space.shape, int))
        assert observation in env.observation_space and batch in envs.observation_space
        mask = np.asarray(observation[keys[1]])
        assert set(observation) == set(keys) and mask.dtype == dtype
        assert mask.sum() == env.unwrapped.cell.cluster_count * (12 if env_id == TTI else 1)
    if wrap is wrappers.for_torchrl:
        np.testing.assert_equal({key: info["final_info"][key][0] for key in keys}, observation)
    else:
        np.testing.assert_equal(info["final_obs"][0], observation)
    if wrap is wrappers.for_gymnasium:
        assert np.max(env.action_space.sample(observation["action_mask"])) < mask.sum()


def test_rendering_shows_the_tti_just_played_and_changes_nothing():
    text, pixels, window, blind = (
        started(gymnasium.make(TTI, render_mode=mode, **SMALL))
        for mode in ("ansi", "rgb_array", "human", None)
    )
    before, assignment = pixels.render(), np.arange(12) % 6
    (reward,) = {env.step(assignment)[1] for env in (text, pixels, window, blind)}
    assert f"reward {reward:.2f}" in text.render()
    assert "tones: 0 1 2 3 4 5 0 1 2 3 4 5" in text.render()
    assert before.shape == (640, 1120, 3) and (before != pixels.render()).any()
    window.close()
