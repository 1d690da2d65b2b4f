"""Controls that are on or off: from the relaxed optimum to switching times."""
