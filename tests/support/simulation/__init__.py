"""A seeded simulation of ordinary trouble: the real market and subscribers, stepped by hand.

Only the broker, the clocks and the threads are replaced. `python -m support.simulation --help`,
from `tests/`, runs many seeds or tells the story of one.
"""
