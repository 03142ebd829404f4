"""What the record cannot vouch for: gaps in the archive, and prices under a lapsed signer."""
