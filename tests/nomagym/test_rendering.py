"""Text and pictures of an environment."""

import sys
import types

import gymnasium
import numpy as np
import pytest

from common import SHORT_EPISODES, TINY, TONE, TTI, started


def test_rendering_shows_the_tti_just_played_and_changes_nothing():
    text, pixels, window, blind = (
        started(gymnasium.make(TTI, render_mode=mode, **SHORT_EPISODES))
        for mode in ("ansi", "rgb_array", "human", None)
    )
    before, assignment = pixels.render(), np.arange(12) % 6
    (reward,) = {env.step(assignment)[1] for env in (text, pixels, window, blind)}
    assert f"reward {reward:.2f}" in text.render()
    assert "tones: 0 1 2 3 4 5 0 1 2 3 4 5" in text.render()
    assert before.shape == (640, 1120, 3) and (before != pixels.render()).any()
    window.close()


@pytest.mark.longer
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
