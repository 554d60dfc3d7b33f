"""Beginning a run from trained weights."""

import numpy as np
import pytest
import torch

import released
from common import GAME, NARROW
from nomagym import InputError
from nomagym.grant_free import vector_env
from nomagym_agents import load
from nomagym_agents.weights import read_tensors
from nomagym_train import load_recipe, train

STORED = released.DATA / "release-2"
SMALL = {"steps": 1, "envs": 8, "hidden": 4, "validation_episodes": 1}


def test_raw_weights_that_gain_inputs_begin_by_deciding_as_before(tmp_path):
    start = STORED / "ppo-raw"
    train(tmp_path, load_recipe("ppo-raw", start=start, relative=True, **SMALL), NARROW)
    begun, cells = load(tmp_path / "untrained.safetensors"), list(map(NARROW.sample, range(20)))
    assert begun.network.relative
    assert np.array_equal(begun.assign_many(cells), load(start).assign_many(cells))


def test_grant_free_weights_that_gain_a_memory_begin_by_ignoring_it(tmp_path):
    start = STORED / "ppo-grant-free"
    train(tmp_path, load_recipe("ppo-grant-free", start=start, memory=True, **SMALL), GAME)
    seen = torch.from_numpy(vector_env(1, GAME).reset(seed=0)[0][0])
    begun = load(tmp_path / "untrained.safetensors").network(seen, torch.rand(len(seen), 29))
    torch.testing.assert_close(begun, load(start).network(seen))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("myopic", "expected trained weights"),
        ("ppo", "has kind = 'per-tone'"),
        ("ppo-raw", "has hidden = 64, and this recipe's network has 4"),
        ("runs/none", "no run folder"),
    ],
)
def test_a_start_that_does_not_fit_is_refused_before_any_work(tmp_path, start, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path / "run", load_recipe("ppo-raw", start=start, **SMALL), NARROW)
    assert not (tmp_path / "run").exists()


def test_with_a_start_share_the_policy_lies_between_the_first_weights_and_the_last(tmp_path):
    settings = SMALL | {"steps": 200, "start": STORED / "ppo-raw", "start_share": 0.75}
    train(tmp_path, load_recipe("ppo-raw", **settings), NARROW)
    names = "untrained", "checkpoint", "policy"
    first, last, policy = (read_tensors(tmp_path / f"{name}.safetensors")[0] for name in names)
    assert not all(torch.equal(policy[name], first[name]) for name in first)
    for name, weight in policy.items():
        torch.testing.assert_close(weight, 0.75 * first[name] + 0.25 * last[f"trained/0.{name}"])
