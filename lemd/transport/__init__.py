"""Identities, links and routing."""
