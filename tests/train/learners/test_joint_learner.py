"""Learning the clusters."""

import numpy as np
import pytest

from common import SEVEN
from nomagym import InputError, score
from nomagym_agents import load
from nomagym_evaluate import evaluate
from nomagym_train import load_recipe, train


@pytest.mark.longer
def test_the_joint_recipe_learns_to_beat_its_untrained_clusters(tmp_path):
    recipe = load_recipe("ppo-joint", steps=40_000, hidden=16, envs=64, batch_size=384)
    train(tmp_path, recipe.replace(tone_policy="linear", validation_episodes=32), "paper-12")
    agents = {"after": tmp_path, "before": tmp_path / "untrained.safetensors"}
    results = evaluate(agents, "paper-12", ttis=100, baseline="before", references=False)
    assert results.agents["after"]["reward_difference"].low > 0.3
    with pytest.raises(InputError, match="tone_policy = 'anneal'"):
        train(tmp_path / "other", recipe.replace(tone_policy="anneal"))


@pytest.mark.parametrize("tone_policy", ["ppo", "ppo-raw"])
def test_joint_training_validates_on_the_reward_that_score_gives(tmp_path, tone_policy):
    from nomagym_train.learners.base import validation_seeds

    scenario = SEVEN.replace(reward=lambda outcome: outcome.rate_bps[outcome.cell.clusters[0][0]])
    recipe = load_recipe(
        "ppo-joint", steps=1, envs=8, validation_episodes=6, tone_policy=tone_policy
    )
    for i, one in enumerate((SEVEN, scenario)):
        history = train(tmp_path / str(i), recipe, one)
        agent = load(tmp_path / str(i) / "untrained.safetensors")
        rewards = [score(*agent.decide(one.sample(seed))).reward for seed in validation_seeds(6)]
        assert history[0]["validation_reward"] == pytest.approx(np.mean(rewards), rel=1e-5)
