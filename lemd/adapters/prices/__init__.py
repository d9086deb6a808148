"""Day-ahead prices: from the price file, or from the services that publish them."""
