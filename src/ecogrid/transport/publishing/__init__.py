"""Keeping a broker's retained topics equal to ours."""
