"""What the rules of some streams add from outside, and the record of where it came from."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection, Row, insert, select

from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.prices import charges, imbalances
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.model.imbalances import QUARTER, latest_by_slot
from ecogrid.model.prices import Price
from ecogrid.model.signals import Additions, Rule
from ecogrid.model.times import floor_time

_SECOND = timedelta(seconds=1)


@dataclass(frozen=True, slots=True)
class Origin:
    """The imbalance row behind one slot's price."""

    via: int
    """The stream whose rule added it: the priced one, or one of its bases."""
    source: str
    quarter: datetime
    change: int
    """That which stored this version of the row."""
    gain: Decimal
    max_age_seconds: int
    added: Decimal


class StoredAdditions:
    """For `[start, end)`. A rule with neither an imbalance nor charges costs no query."""

    def __init__(
        self,
        db: Connection,
        settings: MarketSettings,
        catalogue: Catalogue,
        streams: Iterable[MarketStream],
        start: datetime,
        end: datetime,
    ) -> None:
        self._settings = settings
        self._origins: dict[int, dict[datetime, Origin]] = {}
        self._charges: dict[tuple[str, str], list[Price]] = {}
        for stream in streams:
            if (rule := stream.rule) is None:
                continue
            for key in ((rule.charges_file or charges.FEED, name) for name in rule.charges):
                if key not in self._charges:
                    self._charges[key] = charges.read_series(db, *key, start, end)
            if (gain := rule.imbalance) is None:
                continue
            source, age = imbalances.source_of(settings, catalogue, stream), rule.imbalance_age
            oldest = floor_time(start, settings.slot) - age - QUARTER
            versions = imbalances.read_versions(db, source, oldest, end)
            self._origins[stream.key] = {
                slot: Origin(
                    *(stream.key, source, version.row.start, version.change, gain, age // _SECOND),
                    version.row.added(slot, gain, age, settings.currency),
                )
                for slot, version in latest_by_slot(versions, start, end, settings.slot, age)
            }

    def of(self, stream: MarketStream) -> Additions:
        rule, slot, currency = stream.rule or Rule(), self._settings.slot, self._settings.currency
        origins = self._origins.get(stream.key, {})
        return Additions(
            [Price(start, start + slot, each.added, currency) for start, each in origins.items()],
            {name: self._charges[rule.charges_file or charges.FEED, name] for name in rule.charges},
        )

    def origin(self, stream: MarketStream, instant: datetime) -> Origin | None:
        """Of what the stream's own rule adds."""
        return self._origins.get(stream.key, {}).get(floor_time(instant, self._settings.slot))


def within_limits(rule: Rule, settings: MarketSettings) -> Rule:
    """Nobody is there to be refused an imbalance beyond the market's limits, so they clamp it."""
    if rule.imbalance is None:
        return rule

    def held(own: Decimal | None, otherwise: Decimal | None) -> Decimal | None:
        if own is None:
            return otherwise
        own = own if settings.min_price is None else max(own, settings.min_price)
        return own if settings.max_price is None else min(own, settings.max_price)

    return replace(
        rule,
        minimum=held(rule.minimum, settings.min_price),
        maximum=held(rule.maximum, settings.max_price),
    )


def recorded_origins(db: Connection, stream: int, start: datetime) -> list[Origin]:
    stored = tables.price_origins.c
    query = select(tables.price_origins).where(stored.stream == stream, stored.start == start)
    return [stored_origin(row) for row in db.execute(query)]


def record_origins(db: Connection, stream: int, start: datetime, origins: Iterable[Origin]) -> None:
    if rows := [{"stream": stream, "start": start, **asdict(origin)} for origin in origins]:
        db.execute(insert(tables.price_origins), rows)


def stored_origin(row: Row[*tuple[object, ...]]) -> Origin:
    return Origin(
        row.via, row.source, row.quarter, row.change, row.gain, row.max_age_seconds, row.added
    )
