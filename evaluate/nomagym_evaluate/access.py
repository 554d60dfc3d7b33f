"""Playing one agent on a run of grant-free episodes."""

import copy
import os
import time

import numpy as np

from nomagym import InputError, Scenario
from nomagym.cores import torch_threads
from nomagym.seeds import Purpose, episode_seed
from nomagym_agents.grant_free.agent import AccessAgent
from nomagym_agents.registry import access_agent
from nomagym_evaluate.playing import CHOSE, Columns, Entrant, global_generators


def fresh(entrant: Entrant) -> AccessAgent:
    """Return an agent that has seen no episode."""
    named = isinstance(entrant.source, str | os.PathLike)
    source = entrant.source if named else copy.deepcopy(entrant.source)
    return access_agent(source, entrant.label, entrant.trust_pickle)


def play_access(entrant: Entrant, scenario: Scenario, seed: int, units: range) -> Columns:
    """Measure a fresh agent on each episode."""
    seeds = [episode_seed(Purpose.EVALUATION, seed, unit) for unit in units]
    with global_generators(episode_seed(Purpose.LEARNER, seed, units.start) % 2**32):
        agent = fresh(entrant)
        try:
            return played(agent, scenario, seeds)
        except InputError as error:
            raise InputError(f"agent {entrant.label!r}: {error}") from None


def played(agent: AccessAgent, scenario: Scenario, seeds: list[int]) -> Columns:
    """Return the means per TTI of these episodes, and their packets' latencies."""
    from nomagym.grant_free.game import Game  # it loads PettingZoo

    game = Game(len(seeds), scenario)
    (observations, _), seconds = game.reset(seed=seeds), 0.0
    reward, delivered, lost, power_mw = sums = np.zeros((4, len(seeds), scenario.devices))
    with torch_threads(1):
        for _ in range(scenario.ttis):
            started = time.perf_counter()
            actions = agent.act(game, observations)
            seconds += time.perf_counter() - started
            observations, rewards, _, _, info = game.step(actions)
            sums += np.array([rewards, info["delivered"], info["lost"], info["power_mw"]])
    sums /= scenario.ttis
    bits = delivered * game.backlog.buffers["packet_bits"]
    return {
        "reward": reward.sum(axis=1),
        "sum_rate_bps": bits.sum(axis=1) / scenario.tti_s,
        "missed_urllc": lost[:, game.urllc].sum(axis=1),
        "missed_mmtc": lost[:, ~game.urllc].sum(axis=1),
        "power_mw": power_mw.sum(axis=1),
        "decision_ms": np.full(len(seeds), 1e3 * seconds / (len(seeds) * scenario.ttis)),
        CHOSE: np.zeros(len(seeds)),
        "latency_urllc": game.backlog.latency[:, 1].astype(float),
        "latency_mmtc": game.backlog.latency[:, 0].astype(float),
    }
