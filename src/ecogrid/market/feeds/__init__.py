"""Keeps what streams take from the public services up to date, within those services' limits."""

from ecogrid.market.feeds.fetching import Feeds, Fetched, Source
from ecogrid.market.feeds.schedule import FeedSchedule

__all__ = ["FeedSchedule", "Feeds", "Fetched", "Source"]
