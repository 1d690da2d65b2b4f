"""Steps through time: the Runge-Kutta methods, and the adaptive loop that lands on each event."""
