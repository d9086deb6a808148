"""Start the nodes and play the physics."""
