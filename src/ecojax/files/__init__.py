"""Model files and data tables."""
