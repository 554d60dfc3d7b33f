NomaUplink-v0:
  policy: MlpPolicy
  n_timesteps: 2048
  n_envs: 4
  n_steps: 128
  gamma: 1.0
