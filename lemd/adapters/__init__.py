"""The outside world, behind the node's ports."""
