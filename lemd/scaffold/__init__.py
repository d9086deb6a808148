"""Write new markets and deployments."""
