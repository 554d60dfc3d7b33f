"""What a release must go on doing. Run this file at a release to record it in `data/`."""

import importlib
import importlib.metadata
import inspect
import json
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pydantic
import typer

import nomagym
import nomagym_agents

DATA = Path(__file__).parent / "data"
PACKAGES = (
    "nomagym",
    "nomagym.channels",
    "nomagym.traffic",
    "nomagym.wrappers",
    "nomagym_agents",
    "nomagym_evaluate",
    "nomagym_train",
)
SCENARIOS = {
    "paper": {"scenario": "paper"},
    "high-snr": {"scenario": "paper-high-snr", "devices": 19, "tones": 16, "max_cluster_size": 3},
    "urban": {"scenario": "urban-12", "clusters": 8, "penalty": "shortfall"},
    "impaired": {"scenario": "paper-12", "estimate_error": 0.1, "sic_residual": 0.01},
    "waterfilling": {"scenario": "paper-12", "power": "waterfilling", "max_bps_per_hz": 4},
    "equal": {"scenario": "paper-12", "power": "equal", "max_cluster_size": 8},
    "alarm": {"scenario": "alarm", "devices": 60, "alarm_period_s": 0.02},
}
ENVIRONMENTS = {
    "tone": ("NomaUplink-v0", {}),
    "full": ("NomaUplink-v0", {"observation": "full", "sparse": True}),
    "tti": ("NomaUplinkTTI-v0", {}),
}
AGENTS = ("greedy", "myopic", "random", "anneal[proposals=3000]", "ppo", "dqn", "ppo+search")


def played(scenario, environment):
    """Return every reward of one random episode, and a few of its observations."""
    env_id, options = ENVIRONMENTS[environment]
    env = gymnasium.make(env_id, ttis=3, **options, **SCENARIOS[scenario])
    rng, space = np.random.default_rng(1), env.action_space
    observations, rewards, over = [env.reset(seed=7)[0]], [], False
    while not over:
        action = rng.integers(
            min(np.max(space.nvec if space.shape else space.n), 12), size=space.shape
        )
        observation, reward, terminated, truncated, _ = env.step(action)
        observations.append(observation)
        rewards.append(reward)
        over = terminated or truncated
    kept = observations[:: {"tone": 5, "full": 29, "tti": 1}[environment]]
    return {"observations": np.array(kept), "rewards": np.array(rewards)}


def earned(agent, scenario="paper"):
    cells = [nomagym.load_scenario(scenario).sample(seed) for seed in range(6)]
    pairs = zip(cells, nomagym_agents.load(agent).assign_many(cells), strict=True)
    return np.array([nomagym.score(*pair).reward for pair in pairs])


def _parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _default(value):
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "an object"


def _members(name, kind):
    found = {}
    for member, value in inspect.getmembers(kind):
        owner = next((base for base in kind.__mro__ if member in vars(base)), object)
        if owner.__module__.startswith("nomagym") and not member.startswith(("_", "model_")):
            found[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else []
    if issubclass(kind, pydantic.BaseModel):
        for field, about in kind.model_fields.items():
            found[f"{name}.{field}"] = [[field, "KEYWORD_ONLY", _default(about.default)]]
    return found


def surface():
    """Return the parameters of every public name, setting, environment and command."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            name, value = f"{package.__name__}.{name}", getattr(package, name)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[name] = [] if is_error else _parameters(value)
            found |= _members(name, value) if inspect.isclass(value) else {}
    for spec in gymnasium.registry.values():
        for entry in (spec.entry_point, spec.vector_entry_point) if "Noma" in spec.id else ():
            kind = gymnasium.envs.registration.load_env_creator(entry)
            found |= {entry: _parameters(kind)} | _members(entry, kind)
    for entry in importlib.metadata.entry_points(group="nomagym.commands"):
        (app := typer.Typer(add_completion=False)).command()(entry.load())
        found[f"nomagym {entry.name}"] = [
            [flag, "KEYWORD_ONLY", "required" if option.required else _default(option.default)]
            for option in typer.main.get_command(app).params
            for flag in option.opts + option.secondary_opts
        ]
    return found


if __name__ == "__main__":
    arrays = {f"agent/{agent}": earned(agent) for agent in AGENTS}
    arrays["agent/ppo-traffic"] = earned("ppo-traffic", "alarm")
    for scenario in SCENARIOS:
        for environment in ENVIRONMENTS:
            for name, values in played(scenario, environment).items():
                arrays[f"{scenario}/{environment}/{name}"] = values
    np.savez_compressed(DATA / f"release-{sys.argv[1]}.npz", **arrays)
    specs = [
        gymnasium.make(env_id, scenario="paper-12", **options).spec.to_json()
        for env_id, options in ENVIRONMENTS.values()
    ]
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in surface().items())
    text = f'{{"specs": {json.dumps(specs)},\n"surface": {{\n{lines}\n}}}}\n'
    (DATA / f"release-{sys.argv[1]}.json").write_text(text)
