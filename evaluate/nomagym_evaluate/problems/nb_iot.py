"""Real NB-IoT: a batch of episodes, in which the agent sends every grant."""

from typing import Any

import numpy as np

from nomagym import Scenario
from nomagym.model.grants import CLASSES, on_air
from nomagym.nb_iot.carrier import Account
from nomagym.nb_iot.carriers import Carriers
from nomagym_agents import Agent
from nomagym_agents.nb_iot.agent import checked_scheduler, play
from nomagym_evaluate.metric import Metric
from nomagym_evaluate.problems.base import (
    Columns,
    Problem,
    Trial,
    age_columns,
    columns_of,
    own_metrics,
    seeds_of,
)

_WARM_UP_MS = 50
_PARTS = {"": None} | {f"class_{c}_": c for c in range(CLASSES)}  # all devices, and each class
_OF_A_PART = {
    "loss_rate": Metric("lost", ".2%"),
    "latency_ms": Metric("ms", ".0f"),
    "energy_mj_per_packet": Metric("mJ/packet", ".2f"),
    "carrier_rate": Metric("carrier", ".0%"),
    "control_rate": Metric("control", ".0%"),
}


class NBIoT(Problem):
    """A decision is one grant, or one subframe of waiting."""

    name, floor, yardstick = "nb_iot", "best-fit", "foresight"
    usual_agents = "fcfs,edf,best-fit,ppo-nb-iot"
    usual_episodes, episodes_per_job = 32, 50
    reward_digits = 3
    tables = (
        {
            "penalties_per_s": Metric("penalties/s", ".1f"),
            "block_error_rate": Metric("blocks failed", ".1%"),
            "overlap_rate": Metric("overlapped", ".0%"),
        },
        *(
            {
                part + name: metric._replace(heading=f"{part.replace('_', ' ')}{metric.heading}")
                for name, metric in _OF_A_PART.items()
            }
            for part in _PARTS
        ),
    )

    def warm_up(self, agent: Agent, trial: Trial) -> None:
        carriers = started(trial.scenario, seeds_of(trial.seed, range(1)))
        (scheduler := checked_scheduler(agent)).begin(carriers)
        play(scheduler, carriers, int(carriers.now[0]) + _WARM_UP_MS)

    def measure(self, agent: Agent, trial: Trial, units: range) -> Columns:
        carriers, each_ms = finished(agent, trial.scenario, seeds_of(trial.seed, units))
        accounts = (Account(carriers, row) for row in range(len(units)))
        return columns_of(
            [
                _of_episode(one, carriers.state.devices[row]["energy_mj"])
                | {"decision_ms": each_ms}
                | own_metrics(trial.metrics, one)
                for row, one in enumerate(accounts)
            ]
        )

    def references_are_quick(self, scenario: Scenario) -> bool:
        return False


def started(scenario: Scenario, seeds: list[int]) -> Carriers:
    """Return these episodes, at their beginning."""
    carriers = Carriers(scenario, len(seeds))
    for row, seed in enumerate(seeds):
        carriers.start(row, np.random.default_rng(seed))
    return carriers


def finished(agent: Agent, scenario: Scenario, seeds: list[int]) -> tuple[Carriers, float]:
    """Return these episodes as an agent leaves them, and its milliseconds for a decision."""
    carriers, scheduler = started(scenario, seeds), checked_scheduler(agent)
    scheduler.begin(carriers)
    seconds, decisions = play(scheduler, carriers)
    return carriers, 1e3 * seconds / max(decisions, 1)


def _of_episode(episode: Account, energy_mj: np.ndarray) -> dict[str, Any]:
    """Return means per subframe. A pair is a ratio's numerator and denominator."""
    s, log = episode.view.scenario, episode.log
    urllc, mmtc = both = [episode.ledger(urllc=kind) for kind in (True, False)]
    lost = [one.expired_packets + one.dropped_packets for one in both]
    ended, users = log[log["end"] < s.ttis], on_air(log, s.tone_hz, range(s.ttis))
    row = {
        "reward": episode.reward / s.ttis,
        "sum_rate_bps": (urllc.delivered_bits + mmtc.delivered_bits) / (s.ttis * s.tti_s),
        "missed_urllc": lost[0] / s.ttis,
        "missed_mmtc": lost[1] / s.ttis,
        "power_mw": energy_mj.sum() / (s.ttis * s.tti_s),
        "latency_urllc": urllc.latency,
        "latency_mmtc": mmtc.latency,
        "penalties_per_s": np.dot(lost, (s.urllc_penalty, s.mmtc_penalty)) / (s.ttis * s.tti_s),
        "block_error_rate": ((~ended["decoded"]).sum(), len(ended)),
        "overlap_rate": ((users > 1).sum(), (users > 0).sum()),
    }
    for part, coverage in _PARTS.items():
        among = np.isin(episode.view.coverage, range(CLASSES) if coverage is None else coverage)
        ledgers = [episode.ledger(urllc=kind, coverage=coverage) for kind in (True, False)]
        missed = sum(one.expired_packets + one.dropped_packets for one in ledgers)
        latency, its = sum(one.latency for one in ledgers), log[among[log["device"]]]
        delivered = np.sum(latency)
        row |= {
            f"{part}loss_rate": (missed, missed + delivered),
            f"{part}latency_ms": (np.dot(latency, np.arange(1, np.size(latency) + 1)), delivered),
            f"{part}energy_mj_per_packet": (energy_mj[among].sum(), delivered),
            f"{part}carrier_rate": (on_air(its, s.tone_hz, range(s.ttis)) > 0).mean(),
            f"{part}control_rate": np.sum(
                np.minimum(its["grant_end"] + 1, s.ttis) - its["grant_start"]
            )
            / s.ttis,
        }
    return row | age_columns(s, both)
