"""Meter readings: from the researcher's files to one clean series for each household."""
