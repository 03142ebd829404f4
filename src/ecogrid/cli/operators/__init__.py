"""The commands that make a market and run it."""
