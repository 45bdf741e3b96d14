"""The synthetic channel, and the experiments built on it."""
