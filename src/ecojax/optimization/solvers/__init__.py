"""The optimisers of that program: first-order methods with optax, and an interior-point method."""
