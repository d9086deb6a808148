"""Draw the results."""
