"""The compiled physics. Environments, baselines and `score` all call these functions.

Inside the kernels a rate is in bit/s/Hz summed over tones: bit/s divided by the tone width.
"""
