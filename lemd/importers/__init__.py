"""Other people's files: price and meter exports, and grids."""
