"""Making a market's directory: a new one, a backup or a standby."""
