"""What a problem's traced functions show of it: its jumps, lags, seasons and the roles of its controls."""
