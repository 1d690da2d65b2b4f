"""The optimisers of that program: projected gradient with optax, and an interior-point method."""
