"""Each task's shifts: other scenarios, played under the task's rule and on a scale of their own.

They change only what the task's observation can show. Like the tasks, they never change.
"""

from typing import Any

from nomagym_evaluate.suite.tasks import SEED, TASKS, Task

Settings = dict[str, Any]

_OF_CELLS: dict[str, Settings] = {
    "pairs": {"max_cluster_size": 2},
    "crowded": {"devices": 96},
    "high-snr": {"preset": "paper-high-snr"},
    "few-tones": {"tones": 16, "tone_hz": 11250.0, "path_loss_exponent": 4.5},
    "urban": {"preset": "urban"},
    # Two public drive tests found losses of 107 dB, with a deviation of 13 dB.
    "survey-like": {"path_loss_exponent": 0.0, "reference_loss_db": 107.0, "shadowing_db": 13.0},
}
_OF_TRAFFIC: dict[str, Settings] = {  # episodes are halved, because `anneal` is slow
    "alarm": {"preset": "alarm", "ttis": 50},
    "overload": {"devices": 320, "ttis": 50},
    "pairs": {"max_cluster_size": 2, "ttis": 50},
    "survey-like": {"shadowing_db": 13.0, "entry_loss_db": 10.0, "fading": "etu", "ttis": 50},
}
_OF_GRANT_FREE: dict[str, Settings] = {  # `benchmarks/tuning.py shifts` finds the floors
    "overload": {
        "urllc_packets_per_s": 18.75,
        "mmtc_packets_per_s": 11.71875,
        "floor": "home-tone[urllc=1,mmtc=0.6]",
    },
    "crowded": {"devices": 96, "floor": "noma-aloha[urllc=1,mmtc=0.15,lowest_db=6,step_db=24]"},
    "large": {"devices": 96, "tones": 24, "floor": "best-tone[urllc=1,mmtc=0.7]"},
    "epa": {"fading": "epa", "floor": "home-tone[urllc=1,mmtc=0.6]"},
    "strong": {"entry_loss_db": 5.0, "floor": "home-tone[urllc=1,mmtc=0.7]"},
    "survey-like": {
        "shadowing_db": 13.0,
        "entry_loss_db": 10.0,
        "floor": "best-tone[urllc=1,mmtc=0.8]",
    },
}


def _each_sends(packets_per_s: float) -> Settings:
    return {"urllc_packets_per_s": packets_per_s, "mmtc_packets_per_s": packets_per_s}


_OF_NB_IOT: dict[str, Settings] = {  # but for the overload, each has a load that it can nearly bear
    "orthogonal": {"max_cluster_size": 1} | _each_sends(1.1),
    "overload": _each_sends(2.0),
    "costly-grants": {"control_subframes": (1, 8, 64)} | _each_sends(0.8),
    "survey-like": _OF_CELLS["survey-like"] | _each_sends(2.0),
}


def _shifted(name: str, units: int, table: dict[str, Settings]) -> dict[str, Task]:
    """Each shift has its own seed, so that the errors of their scores are independent."""
    shifts = {}
    for number, (shift, settings) in enumerate(table.items(), 1):
        changes = dict(settings)
        own: Settings = {
            field: changes.pop(field) for field in ("preset", "floor") if field in changes
        }
        own |= {"units": units, "seed": SEED + number, "changes": tuple(changes.items())}
        shifts[shift] = TASKS[name]._replace(**own)
    return shifts


SHIFTS = {
    "lookahead": _shifted("lookahead", 200, _OF_CELLS),
    "raw": _shifted("raw", 200, _OF_CELLS),
    "joint": _shifted("joint", 50, _OF_CELLS),
    "power": _shifted("power", 80, _OF_CELLS),
    "traffic": _shifted("traffic", 20, _OF_TRAFFIC),
    "grant-free": _shifted("grant-free", 100, _OF_GRANT_FREE),
    "nb-iot": _shifted("nb-iot", 16, _OF_NB_IOT),
}


def task_named(name: str) -> Task:
    """Return a task, or one of its shifts, such as `raw/pairs`."""
    task, _, shift = name.partition("/")
    return SHIFTS[task][shift] if shift else TASKS[task]


def shifts_of(task: str) -> list[str]:
    """Return the full names of a task's shifts."""
    return [f"{task}/{shift}" for shift in SHIFTS[task]]
