"""Secret shares, the MPyC adapter and commitments."""
