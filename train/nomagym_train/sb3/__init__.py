"""PPO and DQN as subclasses of Stable-Baselines3's, for the look-ahead features and `ppo-tti`."""
