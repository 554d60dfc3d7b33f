"""Programs and saved specs from earlier releases keep working, and keep their numbers."""

import json

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import released

NUMBERS = np.load(released.DATA / "release-1.npz")
NAMES = json.loads((released.DATA / "release-1.json").read_text())


@pytest.mark.parametrize("environment", released.ENVIRONMENTS)
@pytest.mark.parametrize("scenario", released.SCENARIOS)
def test_observations_and_rewards_are_those_of_the_release(scenario, environment):
    for name, found in released.played(scenario, environment).items():
        tolerance = 1e-9 if name == "rewards" else 1e-5
        expected = NUMBERS[f"{scenario}/{environment}/{name}"]
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("agent", [*released.AGENTS, "ppo-traffic"])
def test_agents_earn_what_they_did_in_the_release(agent):
    found = released.earned(agent, "alarm" if agent == "ppo-traffic" else "paper")
    assert found == pytest.approx(NUMBERS[f"agent/{agent}"], abs=1e-6)


def test_every_released_name_takes_its_released_arguments():
    now = released.surface()
    assert NAMES["surface"].keys() - now.keys() == set()
    for name, before in NAMES["surface"].items():
        positional = [one for one in before if "POSITIONAL" in one[1]]
        assert now[name][: len(positional)] == positional, name
        assert [one for one in before if one not in now[name]] == [], name
        added = [one for one in now[name] if one not in before and "VAR" not in one[1]]
        assert "required" not in [default for *_, default in added], name


@pytest.mark.parametrize("text", NAMES["specs"], ids=released.ENVIRONMENTS)
def test_a_saved_spec_still_makes_its_environment(text):
    spec = EnvSpec.from_json(text)  # as a Minari dataset holds it
    single, vector = gymnasium.make(spec), gymnasium.make_vec(spec, 2)
    assert (single.reset(seed=3)[0] == vector.reset(seed=3)[0][0]).all()
