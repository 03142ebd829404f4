"""Household files, read into assignments and rosters."""
