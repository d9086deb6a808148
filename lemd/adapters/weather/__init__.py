"""The weather at the community's one location, and what a node makes of it."""
