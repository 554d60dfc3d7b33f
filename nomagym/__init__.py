"""A benchmark for uplink NOMA scheduling in an NB-IoT cell. Importing it registers the ids."""

import gymnasium

from nomagym.cell import Cell
from nomagym.constraints import check_constraints
from nomagym.episode import Episode
from nomagym.errors import InputError, SolverError
from nomagym.files.trace import read_trace, write_trace
from nomagym.outcome import Outcome, score
from nomagym.power.problem import ClusterProblem
from nomagym.rules import Rules
from nomagym.scenario import Scenario, load_scenario

__all__ = [
    "Cell",
    "ClusterProblem",
    "Episode",
    "InputError",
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

for _name in ("NomaUplink", "NomaUplinkTTI"):
    gymnasium.register(
        f"{_name}-v0",
        entry_point=f"nomagym.envs.single:{_name}Env",
        vector_entry_point=f"nomagym.envs.vector:{_name}VectorEnv",
    )
