"""A month in a street: real daemons, a real broker, and made-up homes that speak MQTT."""
