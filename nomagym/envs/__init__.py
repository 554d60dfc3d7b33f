"""The Gymnasium environments. A single environment is a batch of one."""
