"""Ctrl-C gets through compiled code."""

import gc
import random
import signal
import sys

import gymnasium
import pytest

from common import TTI, half_power
from nomagym import (
    score,
)
from nomagym_agents import load
from oracle import random_assignment, sample


@pytest.fixture
def interrupt(monkeypatch):
    """Repeat some work until an alarm does what Ctrl-C does. None may be swallowed."""
    swallowed = []
    gc.collect()  # Python drops an interrupt that lands in a finalizer of other tests' garbage
    callbacks, gc.callbacks[:] = list(gc.callbacks), []  # or in Hypothesis's timer of collections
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
    gc.callbacks[:] = callbacks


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
