"""The market's model: pure, and written once for the central and the local problems."""
