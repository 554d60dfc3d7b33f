"""RL Zoo. It rejects the `module:Id` form, so the package is named with --gym-packages."""

import subprocess
import sys
from pathlib import Path

from stable_baselines3 import PPO

from nomagym_agents import from_policy
from nomagym_evaluate import evaluate

options = "--algo ppo --env NomaUplink-v0 --gym-packages nomagym --log-folder runs/zoo --seed 0"
options += " --eval-freq -1 --num-threads 1 --verbose 0 --conf-file"
command = [sys.executable, "-m", "rl_zoo3.train", *options.split()]
subprocess.run([*command, Path(__file__).with_suffix(".yml")], check=True)
zips = Path("runs/zoo").glob("ppo/*/NomaUplink-v0.zip")
model = PPO.load(max(zips, key=lambda path: path.stat().st_mtime))


def policy(observations, masks):
    return model.predict(observations, deterministic=True)[0]


results = evaluate({"trained": from_policy(policy)}, "paper-12")
print("score {:.2f} [{:.2f}, {:.2f}]".format(*results.agents["trained"]["gap_closed"]))
