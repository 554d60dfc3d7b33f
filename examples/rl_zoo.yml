NomaUplink-v0:
  policy: nomagym_train.ClusterPolicy
  env_kwargs: {scenario: paper-12, ttis: 1}
  n_timesteps: 120000
  n_envs: 16
  n_steps: 96
  batch_size: 256
  n_epochs: 4
  learning_rate: 0.005
  gamma: 1.0
  gae_lambda: 0.95
  ent_coef: 0.05
