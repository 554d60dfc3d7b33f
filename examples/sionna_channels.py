"""Make channels with Sionna's 3GPP urban macro model, and train on them."""

import numpy as np
from sionna.phy import config
from sionna.phy.channel import (
    cir_to_ofdm_channel,
    gen_single_sector_topology,
    subcarrier_frequencies,
)
from sionna.phy.channel.tr38901 import PanelArray, UMa

import nomagym
import nomagym_evaluate
import nomagym_train

config.seed = 0
antenna = PanelArray(1, 1, "single", "V", "omni", carrier_frequency=900e6)
model = UMa(900e6, "high", ut_array=antenna, bs_array=antenna, direction="uplink")
drops = []
for _ in range(10):
    model.set_topology(*gen_single_sector_topology(1, 100, "uma", isd=1732, indoor_probability=1))
    paths = model(num_time_samples=1, sampling_frequency=15e3)
    # Normalising would remove the path loss.
    drops.append(cir_to_ofdm_channel(subcarrier_frequencies(12, 15e3), *paths, normalize=False))

# Sionna's axes: batch, receiver, its antenna, transmitter, its antenna, symbol, subcarrier.
np.save("H.npy", np.concatenate([drop.cpu().numpy() for drop in drops], axis=3))
axes = "_,_,antenna,device,antenna,_,tone"
scenario = nomagym.load_scenario("paper-12", channels="H.npy", channel_axes=axes)

nomagym_train.train("runs/sionna", nomagym_train.load_recipe("ppo", steps=100_000), scenario)
results = nomagym_evaluate.evaluate("myopic,runs/sionna", scenario, ttis=200, references=False)
for name, metrics in results.agents.items():
    print(f"{name}: mean reward {metrics['reward'].mean:.2f}")
