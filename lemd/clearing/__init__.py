"""The central solver, and each distributed method in a folder of its own."""
