"""Networks, their weights files, and the agents that play observations through a policy."""
