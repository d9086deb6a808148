"""The central solver, and one node's side of ADMM."""
