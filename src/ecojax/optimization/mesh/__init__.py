"""Finer grids, until the cost and then the controls are within the tolerance."""
