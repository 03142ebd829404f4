"""What runs only under `serve`: leadership, the loops, delivery and metrics."""

from ecogrid.market.service.service import Service

__all__ = ["Service"]
