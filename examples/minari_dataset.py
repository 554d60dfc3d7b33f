"""An agent's episodes as a Minari dataset. It is stored under MINARI_DATASETS_PATH or ~/.minari."""

import minari
import numpy as np

import nomagym_agents

nomagym_agents.export_minari(
    "myopic", "nomagym/myopic-v0", episodes=20, scenario="paper-12", ttis=1
)

dataset = minari.load_dataset("nomagym/myopic-v0")
print(f"mean reward {np.mean([episode.rewards.sum() for episode in dataset]):.2f}")
