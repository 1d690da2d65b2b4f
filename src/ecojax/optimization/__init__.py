"""Finding the best schedule."""
