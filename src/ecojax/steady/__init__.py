"""Steady states: equilibria, their stability, R0 and bifurcations."""
