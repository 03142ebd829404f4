"""The commands that move households, run experiments and write their tables."""
