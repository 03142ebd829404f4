"""How a market is doing, as any process can tell from its store."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, select

from ecogrid.market import archive
from ecogrid.market.alarms import Alarm, stored_alarms
from ecogrid.market.archive import Archived
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.keys import Keys
from ecogrid.market.leader_lock import leader_lock
from ecogrid.market.local_problems import certificate_expiries, local_problems
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.store import tables
from ecogrid.market.streams import Streams
from ecogrid.model.prices import Price, gaps, price_at
from ecogrid.model.streams import Update
from ecogrid.model.times import floor_time

HEARTBEAT_SECONDS = 10
_STALLED_AFTER = timedelta(seconds=45)


@dataclass(frozen=True, slots=True)
class StreamStatus:
    name: str
    members: int
    price: Price | None
    priced_until: datetime | None
    """The end of its unbroken prices from now on, looking as far as the end of tomorrow."""


@dataclass(frozen=True, slots=True)
class Status:
    market: str
    schema_version: str | None
    serving: bool
    leader: str | None
    standbys: int
    heartbeat: datetime | None
    broker_url: str
    streams: tuple[StreamStatus, ...]
    full: Archived | None
    changes: Archived | None
    certificates: Mapping[str, datetime]
    """When each expires."""
    alarms: tuple[Alarm, ...]


def read_status(context: Context, keys: Keys) -> Status:
    now, lock = context.clock.now(), leader_lock(context)
    serving = lock.taken()
    members = Streams(context).member_counts()
    with context.store.read() as db:
        market = db.execute(select(tables.market)).one()
        priced = known_prices(db, context, now)
        full, changes = (archive.latest(db, update) for update in Update)
        alarms = stored_alarms(db) if serving else []
    expiries = certificate_expiries(keys)
    known = {alarm.key for alarm in alarms}
    for group, problems in local_problems(context, keys, expiries).items():
        found = (Alarm(f"{group}:{subject}", problem, now) for subject, problem in problems.items())
        alarms += [alarm for alarm in found if alarm.key not in known]
    # A market that has never been served is still being set up, and that is no fault.
    if market.heartbeat is not None and not serving:
        problem = "Nothing is publishing. Start `ecogrid serve`."
        alarms.insert(0, Alarm("service:stopped", problem, market.heartbeat))
    elif market.heartbeat is not None and now - market.heartbeat > _STALLED_AFTER:
        problem = f"`ecogrid serve` ({market.leader}) is paused, or cannot write to the store."
        alarms.insert(0, Alarm("service:stalled", problem, market.heartbeat))
    return Status(
        market=market.id,
        schema_version=context.store.version(),
        serving=serving,
        leader=market.leader if serving else None,
        standbys=lock.standbys(),
        heartbeat=market.heartbeat,
        broker_url=context.settings.broker.url,
        streams=tuple(
            StreamStatus(name, members.get(key, 0), price, until)
            for key, name, price, until in priced
        ),
        full=full,
        changes=changes,
        certificates=expiries,
        alarms=tuple(alarms),
    )


def known_prices(
    db: Connection, context: Context, now: datetime
) -> list[tuple[int, str, Price | None, datetime | None]]:
    """Each active stream's key, name, price now, and the end of its unbroken prices."""
    settings, catalogue = context.settings.market, Catalogue(db, context.settings)
    start, end = floor_time(now, settings.slot), daily_span(now, settings)[2]
    schedules = Schedules(db, settings, catalogue, catalogue.active, start, end)
    known = []
    for stream in catalogue.active:
        series = schedules.series(stream)
        price, until = price_at(series, now), next((g[0] for g in gaps(series, now, end)), end)
        known.append((stream.key, stream.name, price, until if price else None))
    return known
