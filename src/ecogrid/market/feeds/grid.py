"""Brings in what rules add: imbalance prices, fetched or replayed, and charges."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, update

from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.feeds.budget import Caller
from ecogrid.market.prices import charges, imbalances
from ecogrid.market.store import tables
from ecogrid.model.imbalances import QUARTER, Imbalance
from ecogrid.model.times import floor_time, format_utc
from ecogrid.sources.feeds import energinet
from ecogrid.sources.grid.charges import DATASET as CHARGES
from ecogrid.sources.grid.imbalances import DATASET as IMBALANCES

SERVICE = "energinet"


@dataclass(frozen=True, slots=True)
class Needs:
    """What some streams take from outside."""

    areas: frozenset[str]
    replays: frozenset[str]
    charges: frozenset[str]
    """Those that are fetched."""


@dataclass(frozen=True, slots=True)
class Updated:
    dataset: str
    subject: str
    """An area, a replay or a charge."""
    rows: int
    change: int | None
    """Its number in the log, unless there was nothing new."""


class GridFeeds:
    def __init__(self, context: Context) -> None:
        self._context, self._settings = context, context.settings.market

    def needs(self, stream: str | None = None) -> Needs:
        """Of one stream's own rule, or of all."""
        with self._context.store.read() as db:
            catalogue = Catalogue(db, self._context.settings)
        streams = catalogue.active if stream is None else [catalogue.find_active(stream)]
        areas: set[str] = set()
        replays: set[str] = set()
        for each, rule in imbalances.following(streams):
            source = imbalances.source_of(self._settings, catalogue, each)
            (replays if rule.replay else areas).add(source)
        return Needs(frozenset(areas), frozenset(replays), frozenset(_by_fetched_charge(streams)))

    def fetch_imbalances(self, areas: Iterable[str], caller: Caller | None = None) -> list[Updated]:
        """Fetch the quarters that are young enough to count, and keep the new and the revised."""
        now, url = self._context.clock.now(), self._context.settings.feeds.energinet_url
        since, fetch = self._oldest(now), (caller or Caller(self._context)).of(SERVICE)
        found = energinet.fetch_imbalances(fetch, url, {*areas}, (since, now))
        return [
            self._keep(area, [row for row in rows if since <= row.start and row.end <= now])
            for area, rows in sorted(found.items())
        ]

    def replay(self, sources: Iterable[str]) -> list[Updated]:
        """Make known what Energinet would have published by now."""
        now = self._context.clock.now()
        since = self._oldest(now)
        with self._context.store.read() as db:
            due = {source: imbalances.replayed(db, source, since, now) for source in sources}
        return [self._keep(source, rows) for source, rows in sorted(due.items())]

    def fetch_charges(self, names: Iterable[str], caller: Caller | None = None) -> list[Updated]:
        """Replace the rows of each charge. One that the reply lacks keeps those that it has."""
        fetch, updates = (caller or Caller(self._context)).of(SERVICE), []
        found = energinet.fetch_charges(fetch, self._context.settings.feeds.energinet_url, {*names})
        with self._context.store.write() as db:
            users = _by_fetched_charge(Catalogue(db, self._context.settings).active)
            for name, rows in sorted(found.items()):
                change = None
                if rows and rows != charges.read_rows(db, charges.FEED, name):
                    what = f"the rows of the charge {name}"
                    change = self._record(db, log.PRICES, what, users[name])
                    charges.replace_rows(db, charges.FEED, name, rows)
                updates.append(Updated(CHARGES, name, len(rows), change))
        return updates

    def charges_run_out(self, names: Iterable[str]) -> bool:
        with self._context.store.read() as db:
            now = self._context.clock.now()
            return any(charges.first_gap(db, charges.FEED, name, now) for name in names)

    def _oldest(self, now: datetime) -> datetime:
        with self._context.store.read() as db:
            streams = Catalogue(db, self._context.settings).active
        ages = (rule.imbalance_age for _, rule in imbalances.following(streams))
        slot = floor_time(now, self._settings.slot)
        return floor_time(slot - max(ages, default=QUARTER), QUARTER) - QUARTER

    def _keep(self, source: str, rows: Sequence[Imbalance]) -> Updated:
        with self._context.store.read() as db:
            if not imbalances.unknown(db, source, rows):
                return Updated(IMBALANCES, source, len(rows), None)
        change = None
        with self._context.store.write() as db:
            if new := imbalances.unknown(db, source, rows):
                catalogue = Catalogue(db, self._context.settings)
                users = [
                    stream
                    for stream, _ in imbalances.following(catalogue.active)
                    if imbalances.source_of(self._settings, catalogue, stream) == source
                ]
                span = f"from {format_utc(new[0].start)} to {format_utc(new[-1].end)}"
                change = self._record(db, log.IMBALANCE, f"{source} {span}", users)
                imbalances.store_versions(db, source, new, change, self._context.clock.now())
        return Updated(IMBALANCES, source, len(rows), change)

    def _record(self, db: Connection, action: str, what: str, users: Sequence[MarketStream]) -> int:
        """Log a change, and mark the streams that it reprices for the publisher."""
        summary = f"{', '.join(stream.name for stream in users)}: {what}"
        change, keys = log.record(db, self._context, action, summary), [s.key for s in users]
        db.execute(
            update(tables.streams).where(tables.streams.c.key.in_(keys)).values(revision=change)
        )
        return change


def _by_fetched_charge(streams: Iterable[MarketStream]) -> defaultdict[str, list[MarketStream]]:
    found = defaultdict(list)
    for stream in streams:
        for name in stream.rule.charges if stream.rule and not stream.rule.charges_file else ():
            found[name].append(stream)
    return found
