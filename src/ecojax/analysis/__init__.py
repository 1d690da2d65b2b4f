"""Questions asked of a problem."""
