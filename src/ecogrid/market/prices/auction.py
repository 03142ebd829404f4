"""The days of the day-ahead auction, and when its results are due."""

from datetime import datetime, time, timedelta

from ecogrid.model.times import day_start, find_zone, localize

AUCTION_ZONE = find_zone("Europe/Brussels")
"""The coupled auction's days are Central European, whatever the market's zone."""
DUE = time(13)


def auction_day(now: datetime, days_ahead: int) -> datetime:
    return day_start(now.astimezone(AUCTION_ZONE).date() + timedelta(days_ahead), AUCTION_ZONE)


def results_due(now: datetime) -> datetime:
    """When today's auction is expected to have priced tomorrow."""
    return localize(datetime.combine(now.astimezone(AUCTION_ZONE).date(), DUE), AUCTION_ZONE)
