"""Energinet's data on the grid, from a file or a reply: imbalance prices and charges."""
