"""The daemon: its clock, its store and its ports."""
