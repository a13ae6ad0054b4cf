"""What follows from parameter draws: states, forecasts, comparison and alignment."""
