"""The local optimum on one grid, whose nodes may move with the times of events."""
