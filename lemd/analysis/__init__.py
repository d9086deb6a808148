"""Savings, validation and privacy."""
