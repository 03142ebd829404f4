"""Building, signing and storing messages, for `Market.announce` and for the service."""
