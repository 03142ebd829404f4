"""The alarms about prices that are still to come: implausible ones, and missing parts."""

from collections import defaultdict
from datetime import datetime

from sqlalchemy import Connection, Float, cast, select

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.prices import charges, imbalances, plausibility
from ecogrid.market.prices.schedules import Schedules, daily_span, stored_price
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.model.prices import Price
from ecogrid.model.times import floor_time


def price_problems(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, now: datetime
) -> dict[str, dict[str, str]]:
    """By the alarm's group and stream. A derived stream does not repeat its base's alarm."""
    start, end = floor_time(now, settings.slot), daily_span(now, settings)[2]
    schedules = Schedules(db, settings, catalogue, catalogue.active, start, end)
    later, implausible = _later_outliers(db, settings, end), {}
    for stream in sorted(catalogue.active, key=lambda each: len(catalogue.lineage(each))):
        series, bases = schedules.series(stream), catalogue.lineage(stream)[1:]
        found = plausibility.outliers(settings, [*series, *later[stream.key]])
        found = found or plausibility.outliers(
            settings, plausibility.foreseen(settings, stream, now)
        )
        if found and not any(base.name in implausible for base in bases):
            implausible[stream.name] = (
                f"{plausibility.describe(settings, stream.name, found)} Take it back with "
                "`ecogrid undo`, `ecogrid prices clear` or `ecogrid stream edit`."
            )
    return {
        "implausible": implausible,
        "imbalance": imbalances.problems(db, settings, catalogue, now),
        "charges": charges.problems(db, settings, catalogue, now),
    }


def _later_outliers(
    db: Connection, settings: MarketSettings, since: datetime
) -> defaultdict[int, list[Price]]:
    stored, (low, high) = tables.prices.c, plausibility.plausible_range(settings)
    query = select(tables.prices).where(
        stored.stream.in_(select(tables.streams.c.key)),
        stored.start >= since,
        ~cast(stored.value, Float).between(float(low), float(high)),
    )
    found = defaultdict(list)
    for row in db.execute(query.order_by(stored.stream, stored.start)):
        found[row.stream].append(stored_price(row, settings.currency))
    return found
