"""Steady states and R0, which analyses, ensembles and verification all need."""
