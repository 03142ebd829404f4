"""What an open `Market` offers: streams, prices, households, parties, keys, log and status."""
