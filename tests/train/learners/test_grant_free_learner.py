"""Learning grant-free access."""

import pytest
import torch

from common import GAME
from nomagym_agents.weights import read_tensors
from nomagym_train import load_recipe, train


@pytest.mark.longer
def test_training_learns_and_resumes_exactly(tmp_path):
    def crash(steps, history):
        if len(history) == 4:
            raise KeyboardInterrupt

    small = {"hidden": 16, "batch_size": 480, "mix": [{"devices": 6}], "validation_episodes": 40}
    recipe = load_recipe("ppo-grant-free", steps=40_000, **small)
    history = train(tmp_path / "whole", recipe, GAME)
    assert history[-1]["validation_reward"] > history[0]["validation_reward"] + 0.2
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "broken", recipe, GAME, progress=crash)
    train(tmp_path / "broken", recipe, GAME, resume=True)
    whole, broken = (
        read_tensors(tmp_path / run / "checkpoint.safetensors")[0] for run in ("whole", "broken")
    )
    torch.testing.assert_close(whole, broken, rtol=0, atol=0)
