"""Checks of hand derivations."""
