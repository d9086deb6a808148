"""Formats with a specification, whose files state their units, directions and quality."""
