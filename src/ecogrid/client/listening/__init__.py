"""The threads behind a `Subscriber`: links, feeds and the events that they cause."""
