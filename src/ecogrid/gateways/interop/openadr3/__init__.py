"""OpenADR 3.1 as a price server: a household's prices and events to read, and news of changes."""
