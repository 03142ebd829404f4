"""Fetching from the public services."""
