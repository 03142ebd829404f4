"""A stream's prices: the layers that are set, and the schedule that follows from them."""

from ecogrid.market.prices.layers import FinalPrice, PriceChange, Prices

__all__ = ["FinalPrice", "PriceChange", "Prices"]
