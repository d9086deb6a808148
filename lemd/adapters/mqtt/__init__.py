"""A home on MQTT: its meter, its devices, and the reserve signal."""
