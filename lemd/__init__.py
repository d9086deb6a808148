"""lemd: a local electricity market in which nobody sees another's data."""
