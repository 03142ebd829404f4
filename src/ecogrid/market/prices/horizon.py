"""Prices that are about to run out: a warning hours ahead, and an alarm at the last."""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.prices.auction import auction_day, results_due
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.settings import MarketSettings
from ecogrid.model.prices import Layer, gaps
from ecogrid.model.times import floor_time

_TIME_TO_IMPORT = timedelta(hours=2)
_URGENT = timedelta(minutes=30)


class RunningOut(NamedTuple):
    """Messages, by the stream's name."""

    alarms: dict[str, str]
    warnings: dict[str, str]


def running_out(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, now: datetime
) -> RunningOut:
    """A derived stream does not repeat its base, and one with no price now has its own alarm."""
    start, end = floor_time(now, settings.slot), daily_span(now, settings)[2]
    streams = [stream for stream in catalogue.active if stream.base is None]
    schedules = Schedules(db, settings, catalogue, streams, start, end)
    needed, found = min(_needed_until(settings, now), end), RunningOut({}, {})
    for stream in streams:
        series = schedules.series(stream)
        missing = gaps(series, now, needed)
        if not missing or (until := missing[0][0]) <= now:
            continue
        last = next(price for price in series if price.end == until)
        # Realtime prices come just ahead of their slots, so a healthy stream has few of them.
        urgent = until - now <= _URGENT and last.layer != Layer.REALTIME
        (found.alarms if urgent else found.warnings)[stream.name] = (
            f"The prices of {stream.name!r} run out at {settings.when(until)}. Import or set more."
        )
    return found


def _needed_until(settings: MarketSettings, now: datetime) -> datetime:
    """Nobody has tomorrow's prices before the auction, and everybody should soon after it."""
    if not (ahead := timedelta(hours=settings.price_warning_hours)):
        return now
    tomorrow = auction_day(now, 1)
    if now >= results_due(now) + _TIME_TO_IMPORT:
        return tomorrow + ahead
    return min(now + ahead, tomorrow)
