"""The commands that verify and follow a market from outside."""
