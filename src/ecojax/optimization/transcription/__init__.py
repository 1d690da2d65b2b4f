"""A control problem on one grid, as a nonlinear program with one stage for each interval."""
