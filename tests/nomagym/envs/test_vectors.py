"""The native vectors equal single environments."""

import multiprocessing

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode

from common import (
    IDS,
    POWER,
    SHORT_EPISODES,
    TINY,
    TONE,
    TRAFFIC,
    TTI,
    random_steps,
    started,
    without_margin,
)
from nomagym import InputError


def comparable(result):
    *arrays, info = result
    info = {
        name: value for name, value in info.items() if name not in ("final_info", "_final_info")
    } | {f"final {name}": value for name, value in info.get("final_info", {}).items()}
    return [*arrays, {name: list(value) for name, value in info.items()}]


def play_and_send(envs, pipe):
    pipe.send(random_steps(envs, 15))


@pytest.mark.parametrize("env_id", [*IDS, POWER])
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    "settings",
    [SHORT_EPISODES, pytest.param(TRAFFIC, marks=pytest.mark.longer)],
    ids=["paper", "traffic"],
)
def test_the_native_vector_equals_gymnasiums_vector_of_single_environments(env_id, mode, settings):
    native = gymnasium.make_vec(env_id, 33, autoreset_mode=mode, threads=2, **settings)
    plain = gymnasium.make_vec(env_id, 33, "sync", {"autoreset_mode": mode}, **settings)
    np.testing.assert_equal(native.reset(seed=7), plain.reset(seed=7))
    native.action_space.seed(0)
    for step in range({TTI: 12, POWER: 30}.get(env_id, 80)):
        actions = native.action_space.sample()
        result = native.step(actions)
        np.testing.assert_equal(*(comparable(one) for one in (result, plain.step(actions))))
        assert np.array_equal(native.call("action_masks"), plain.call("action_masks"))
        again = (result[2] | result[3]) & (mode is AutoresetMode.DISABLED)
        if step == 0:
            again |= np.arange(33) % 3 == 0  # from here on, the episodes are out of step
        if again.any():
            np.testing.assert_equal(
                *(e.reset(options={"reset_mask": again}) for e in (native, plain))
            )


@pytest.mark.longer
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_threaded_vector_goes_on_in_a_child_process(method):

    envs = started(gymnasium.make_vec(TONE, 64, threads=3, **SHORT_EPISODES))
    random_steps(envs, 14)
    torch.ones(300, 300) @ torch.ones(300, 300)
    context = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=play_and_send, args=(envs, sender), daemon=True)
    child.start()
    assert receiver.poll(200) and receiver.recv() == random_steps(envs, 15)


@without_margin
@pytest.mark.parametrize("preset", ["paper-12", "traffic"])
def test_the_raw_observation_is_the_tail_of_the_full_one_and_pays_the_same(preset):
    options = {"scenario": preset, "ttis": 2, "estimate_error": 0.1}
    raw = gymnasium.make_vec(TONE, 33, observation="raw", threads=2, **options)
    full = gymnasium.make_vec(TONE, 33, "sync", observation="full", **options)
    size, rng = raw.single_observation_space.shape[0], np.random.default_rng(0)
    assert size == gymnasium.make(TTI, **options).observation_space.shape[0] + 12
    assert (raw.reset(seed=1)[0] == full.reset(seed=1)[0][:, -size:]).all()
    for _ in range(30):
        actions = rng.integers(6, size=33)
        (seen, *rest, _), (all_seen, *same, _) = raw.step(actions), full.step(actions)
        assert (seen == all_seen[:, -size:]).all()
        np.testing.assert_allclose(rest, same, atol=1e-12)


@pytest.mark.parametrize("observation", ["features", "raw"])
def test_changing_a_returned_observation_changes_nothing_else(observation):
    envs, other = (gymnasium.make_vec(TONE, 2, observation=observation) for _ in range(2))
    envs.reset(seed=0)[0][:] = 9
    other.reset(seed=0)
    some = {"reset_mask": np.array([True, False])}
    for act in (lambda e: e.reset(options=some), lambda e: e.step([1, 1])):
        assert (act(envs)[0] == act(other)[0]).all()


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


@pytest.mark.parametrize("env_id", [*IDS, POWER, "nomagym:NomaNBIoT-v0"])
def test_too_many_environments_are_refused_before_anything_is_allocated(env_id):
    with pytest.raises(InputError, match="too large"):
        gymnasium.make_vec(env_id, 10**30)  # no array of that length can be made
