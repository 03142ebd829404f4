"""The imbalance prices that the market knows, and the files that it replays in their place."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from sqlalchemy import Connection, Row, func, insert, select

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.model.imbalances import AREAS, CURRENCIES, DELAY, QUARTER, Imbalance, Version
from ecogrid.model.signals import Rule
from ecogrid.model.times import floor_time
from ecogrid.sources.areas import area_name

_MINUTE, _DAY = timedelta(minutes=1), timedelta(days=1)
_known, _replays = tables.imbalances.c, tables.replays.c


def following(streams: Iterable[MarketStream]) -> Iterator[tuple[MarketStream, Rule]]:
    """The streams whose own rule adds the imbalance."""
    return ((s, s.rule) for s in streams if s.rule and s.rule.imbalance is not None)


def area_of(settings: MarketSettings, catalogue: Catalogue, stream: MarketStream) -> str:
    """The stream's own area, or else that of its nearest base that has one, or the market's."""
    areas = (each.feed_area for each in catalogue.lineage(stream))
    return area_name(next(filter(None, areas), settings.area))


def source_of(settings: MarketSettings, catalogue: Catalogue, stream: MarketStream) -> str:
    return (stream.rule and stream.rule.replay) or area_of(settings, catalogue, stream)


def read_versions(db: Connection, source: str, start: datetime, end: datetime) -> list[Version]:
    """Of the quarters that start in `[start, end)`, in order of time and then of arrival."""
    query = select(tables.imbalances).where(
        _known.source == source, _known.start >= start, _known.start < end
    )
    rows = db.execute(query.order_by(_known.start, _known.change))
    return [Version(stored_row(row), row.known, row.change) for row in rows]


def unknown(db: Connection, source: str, rows: Sequence[Imbalance]) -> list[Imbalance]:
    """Those of some quarters, in order of time, that are new or revised."""
    versions = read_versions(db, source, rows[0].start, rows[-1].end) if rows else []
    latest = {version.row.start: version.row for version in versions}
    return [row for row in rows if latest.get(row.start) != row]


def store_versions(
    db: Connection, source: str, rows: Sequence[Imbalance], change: int, now: datetime
) -> None:
    same = {"source": source, "change": change, "known": now}
    db.execute(insert(tables.imbalances), [_columns(row) | same for row in rows])


def shifted(rows: Sequence[Imbalance], now: datetime) -> list[Imbalance]:
    """A file that is over, moved by whole days so that its first day is being published now.

    One that would be over even then is moved to begin now.
    """
    published = now - DELAY
    if published < rows[-1].end + QUARTER:
        return [*rows]
    shift = (published - rows[0].end) // _DAY * _DAY
    if rows[-1].end + shift <= published:
        shift = floor_time(published, QUARTER) - rows[0].end
    return [replace(row, start=row.start + shift) for row in rows]


def store_replay(db: Connection, source: str, rows: Sequence[Imbalance]) -> None:
    if replay_span(db, source) is None:
        db.execute(insert(tables.replays), [_columns(row) | {"source": source} for row in rows])


def replay_span(db: Connection, source: str) -> tuple[datetime, datetime] | None:
    query = select(func.min(_replays.start), func.max(_replays.start))
    first, last = db.execute(query.where(_replays.source == source)).one()
    return None if first is None else (first, last + QUARTER)


def replayed(db: Connection, source: str, since: datetime, now: datetime) -> list[Imbalance]:
    """The quarters from `since` on that Energinet would have published by now."""
    query = select(tables.replays).where(
        _replays.source == source, _replays.start.between(since, now - DELAY - QUARTER)
    )
    return [stored_row(row) for row in db.execute(query.order_by(_replays.start))]


def check(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, stream: MarketStream
) -> None:
    rule = stream.rule or Rule()
    if rule.imbalance is None:
        if rule.replay or rule.imbalance_age != Rule().imbalance_age:
            raise InputError("A replay or an age needs a gain. Give one with --imbalance.")
    elif settings.currency not in CURRENCIES:
        raise InputError(
            f"Energinet's imbalance prices are in {' and '.join(CURRENCIES)}, and the market is in "
            f"{settings.currency}. Set the realtime layer from an engine of your own."
        )
    elif rule.replay is not None:
        if replay_span(db, rule.replay) is None:
            raise InputError(f"The market has no replay {rule.replay!r}. Give one with --replay.")
    elif (area := area_of(settings, catalogue, stream)) not in AREAS:
        raise InputError(
            f"Energinet has imbalance prices for {' and '.join(AREAS)}, and the stream "
            f"{stream.name!r} is for {area}. Choose one with --area."
        )


def cautions(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, stream: MarketStream
) -> Iterator[str]:
    for _, rule in following([stream]):
        limits = (rule.minimum, settings.min_price), (rule.maximum, settings.max_price)
        if (None, None) in limits:
            yield (
                "Imbalance prices have ranged from -28,172 to 60,742 DKK/MWh. Give "
                f"{stream.name!r} both --min and --max, or households may be sent such a price."
            )
        if rule.imbalance_age < (usual := DELAY + QUARTER):
            yield (
                f"The latest imbalance price is {DELAY // _MINUTE} to {usual // _MINUTE} minutes "
                f"old when a slot starts. With an age of {rule.imbalance_age // _MINUTE} minutes, "
                f"{stream.name!r} will often or always have its base's price, and an alarm."
            )
        for base, _ in following(catalogue.lineage(stream)[1:]):
            yield f"The base {base.name!r} follows the imbalance too, so it is added twice."
        if rule.replay and (span := replay_span(db, rule.replay)):
            yield (
                f"This is a rehearsal: {stream.name!r} replays {rule.replay} as the time from "
                f"{settings.when(span[0])} to {settings.when(span[1])}. For the real prices, use "
                "`ecogrid stream edit --clear replay`."
            )


def problems(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, now: datetime
) -> dict[str, str]:
    """The streams that have fallen back on their base in this slot, by name."""
    found, slot = {}, floor_time(now, settings.slot)
    for stream, rule in following(catalogue.active):
        source = source_of(settings, catalogue, stream)
        ended = _known.source == source, _known.start <= slot - QUARTER, _known.known <= now
        latest = db.scalar(select(func.max(_known.start)).where(*ended))
        if latest is not None and slot < latest + QUARTER + rule.imbalance_age:
            continue
        cause = f"no imbalance price of {source} is known yet"
        if latest is not None:
            cause = (
                f"the latest imbalance price of {source}, for {settings.when(latest)}, is too old"
            )
        mend = "Check that `ecogrid serve` runs, and its feed."
        if rule.replay and (span := replay_span(db, source)) and span[1] + DELAY <= now:
            mend = "The replay is over. Use `ecogrid stream edit` with --replay or --clear replay."
        found[stream.name] = f"The stream {stream.name!r} has its base's price: {cause}. {mend}"
    return found


def stored_row(row: Row[*tuple[object, ...]]) -> Imbalance:
    return Imbalance(row.start, row.price_eur, row.price_dkk, row.spot_eur)


def _columns(row: Imbalance) -> dict[str, object]:
    return {name: getattr(row, name) for name in ("start", "price_eur", "price_dkk", "spot_eur")}
