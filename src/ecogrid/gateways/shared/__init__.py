"""What the gateways share: the market's coming prices and levels, and polling in rounds."""
