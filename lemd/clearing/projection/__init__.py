"""The default distributed method: ADMM with a projection onto the market's balance."""
