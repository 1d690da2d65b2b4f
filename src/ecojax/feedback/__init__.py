"""Rules that set the controls from the states."""
