"""Links, secret sharing, the MPyC adapter and commitments."""
