"""Each kind of model as a vector that advances in time, which is all that an optimiser or a sweep sees of it."""
