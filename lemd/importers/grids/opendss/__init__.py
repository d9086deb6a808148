"""OpenDSS circuits: a filter for their scripts, the engine's process, and their meaning."""
