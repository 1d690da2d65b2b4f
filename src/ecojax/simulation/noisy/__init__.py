"""Many paths of a model with noise, or under a rule that `policy` has found."""
