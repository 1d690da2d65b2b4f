"""What interrupts the flow of a model: breakpoints in time, thresholds on the states, and pulses."""
