"""A benchmark for uplink NOMA scheduling in an NB-IoT cell. Importing it registers the ids."""

import importlib
from types import ModuleType

import gymnasium

from nomagym.engine.scoring import score
from nomagym.errors import InputError, InputWarning, SolverError
from nomagym.files.trace import read_trace, write_trace
from nomagym.model.cell import Cell
from nomagym.model.constraints import check_constraints
from nomagym.model.outcome import Outcome
from nomagym.model.power.problem import ClusterProblem
from nomagym.model.rules import Rules
from nomagym.rendering.backend import forget_missing_backend
from nomagym.scenarios.episode import Episode
from nomagym.scenarios.scenario import Scenario, load_scenario
from nomagym.version import VERSION

__version__ = VERSION
__all__ = [
    "Cell",
    "ClusterProblem",
    "Episode",
    "InputError",
    "InputWarning",
    "Outcome",
    "Rules",
    "Scenario",
    "SolverError",
    "check_constraints",
    "load_scenario",
    "read_trace",
    "score",
    "write_trace",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("grant_free", "nb_iot"):  # they are slow to load, and wait until asked for
        return importlib.import_module(f"nomagym.{name}")
    raise AttributeError(f"module 'nomagym' has no attribute {name!r}")


forget_missing_backend()
for _name in ("NomaUplink", "NomaUplinkTTI", "NomaJoint", "NomaPower"):
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"nomagym.envs.single:{_name}Env",
        vector_entry_point=f"nomagym.envs.vector:{_name}VectorEnv",
    )
gymnasium.register(
    "NomaNBIoT-v0",
    entry_point="nomagym.envs.nb_iot:NomaNBIoTEnv",
    vector_entry_point="nomagym.envs.nb_iot:NomaNBIoTVectorEnv",
)
