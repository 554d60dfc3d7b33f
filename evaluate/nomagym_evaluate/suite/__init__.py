"""The benchmark: fixed tasks, each with one normalised score."""
