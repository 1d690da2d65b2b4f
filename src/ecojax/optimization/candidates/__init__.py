"""A schedule under consideration: where it starts from, its replay, and the scales that it is judged by."""
