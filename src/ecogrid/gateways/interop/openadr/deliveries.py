"""The events that one VEN should hold, set against the versions that it was last sent.

Its prices, its constraints and its household's moves all change what a VEN is told without any
change to an event. So each VEN has its own modification numbers, which rise when its content does.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache

from sqlalchemy import bindparam, delete, insert, select

from ecogrid.errors import NotFoundError
from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.event_book import Event
from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.services import events, status
from ecogrid.gateways.interop.services.programs import leg_levels
from ecogrid.gateways.interop.services.quotes import leg_prices
from ecogrid.gateways.interop.values import LevelInterval, PriceInterval, extent, inside, joined
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.market.parties import Party

PATIENCE = timedelta(seconds=30)
"""What a VEN has not confirmed after this long is sent again."""
_PRICES = "prices-"
_OF_PARTY = select(tables.deliveries).where(tables.deliveries.c.party == bindparam("party"))


@dataclass(frozen=True, slots=True)
class Content:
    source: str
    """The id of an operator's event, or the name of a run of prices."""
    levels: Sequence[LevelInterval]
    prices: Sequence[PriceInterval]
    event: Event | None
    digest: str

    def begun_at(self, start: datetime) -> "Content":
        """Time passing within its first interval does not modify an event of prices."""
        if not self.prices:
            return self
        return replace(
            self,
            levels=[self.levels[0].but(start=start), *self.levels[1:]],
            prices=[self.prices[0].but(start=start), *self.prices[1:]],
        )


@dataclass(frozen=True, slots=True)
class Delivery:
    party: str
    source: str
    generation: int
    """An event that is cancelled or over cannot come back, so its successor gets another id."""
    modification: int
    source_modification: int | None
    digest: str | None
    """None once it is cancelled."""
    start: datetime
    ends: datetime
    test: bool
    created: datetime
    modified: datetime
    sent: datetime
    confirmed: bool

    @property
    def event_id(self) -> str:
        return self.source if self.generation == 1 else f"{self.source}.{self.generation}"

    @property
    def of_prices(self) -> bool:
        return self.source.startswith(_PRICES)

    @property
    def priority(self) -> int:
        """1 is the highest, and 0 the lowest."""
        return 0 if self.of_prices else 1


@dataclass(frozen=True, slots=True)
class Plan:
    events: list[tuple[Delivery, Content | None]]
    """In the profile's order: those that have begun first, by priority, and then by start."""
    changed: bool

    def due(self, now: datetime) -> bool:
        return self.changed or any(
            not delivery.confirmed and not delivery.sent <= now < delivery.sent + PATIENCE
            for delivery, _ in self.events
        )

    def moments(self) -> Iterator[datetime]:
        """The times at which it may become due with no change in the store."""
        for delivery, content in self.events:
            if not delivery.confirmed:
                yield delivery.sent + PATIENCE
            if content and content.prices:
                yield content.prices[0].end


def plan(call: Call, ven: Party) -> Plan:
    now, rows = call.now, call.db.execute(_OF_PARTY, {"party": ven.id})
    earlier = {row.source: Delivery(**row._asdict()) for row in rows}
    found: list[tuple[Delivery, Content | None]] = []
    for content in (*_of_prices(call, ven), *_of_events(call, ven)):
        delivery = _next_version(earlier.get(content.source), content, ven, now)
        found.append((delivery, content.begun_at(delivery.start)))
    for source in earlier.keys() - {delivery.source for delivery, _ in found}:
        gone = earlier[source]
        if now < gone.ends and gone.digest is not None:
            found.append((replace(_modified(gone, now), digest=None), None))
        elif now < gone.ends and not gone.confirmed:
            found.append((gone, None))
    found.sort(key=lambda pair: _order(pair[0], now))
    return Plan(found, any(delivery != earlier.get(delivery.source) for delivery, _ in found))


def record_sent(call: Call, delivery: Delivery) -> Delivery:
    if delivery.digest is None and delivery.modified < call.now:
        # openleadr opts out of every event in a message that repeats a cancellation unchanged.
        delivery = _modified(delivery, call.now)
    return save(call, replace(delivery, sent=call.now))


def save(call: Call, delivery: Delivery) -> Delivery:
    key = {"party": delivery.party, "source": delivery.source}
    call.db.execute(delete(tables.deliveries).filter_by(**key))
    call.db.execute(insert(tables.deliveries), asdict(delivery))
    return delivery


def find(call: Call, ven: Party, event_id: str) -> Delivery:
    query = select(tables.deliveries).filter_by(party=ven.id, source=event_id.partition(".")[0])
    row = call.db.execute(query).first()
    if row is None or (delivery := Delivery(**row._asdict())).event_id != event_id:
        raise NotFoundError(f"This VEN has been sent no event {event_id!r}.")
    return delivery


def _next_version(last: Delivery | None, content: Content, ven: Party, now: datetime) -> Delivery:
    held = last if last and last.digest is not None and now < last.ends else None
    if held and held.digest == content.digest:
        return held
    event, period = content.event, extent(content.levels)
    number = event.modification_number if event else 0
    return Delivery(
        party=ven.id,
        source=content.source,
        generation=held.generation if held else last.generation + 1 if last else 1,
        modification=max(number, held.modification + 1) if held else number,
        source_modification=event.modification_number if event else None,
        digest=content.digest,
        start=period.start,
        ends=period.end,
        test=event is not None and event.test,
        created=held.created if held else event.created if event else now,
        modified=now,
        sent=now,
        confirmed=False,
    )


def _modified(delivery: Delivery, now: datetime) -> Delivery:
    return replace(delivery, modification=delivery.modification + 1, modified=now, confirmed=False)


def _order(delivery: Delivery, now: datetime) -> tuple[bool, bool, bool, datetime, str]:
    waiting = delivery.start > now
    low = not waiting and delivery.of_prices
    return delivery.digest is None, waiting, low, delivery.start, delivery.source


def _of_events(call: Call, ven: Party) -> Iterator[Content]:
    aimed = events.aimed_at(call, ven, events.select_events(call))
    for event, levels in zip(aimed, status.constrained(call, ven, aimed), strict=True):
        if levels and call.now < levels[-1].end:
            digest = _digest(event.modification_number, [(i.start, i.end, i.level) for i in levels])
            yield Content(event.id, levels, (), event, digest)


def _of_prices(call: Call, ven: Party) -> Iterator[Content]:
    assert ven.household is not None
    view = call.node.upcoming.of_household(ven.household)
    for number, run in enumerate(_runs(view, call.now), 1):
        source = f"{_PRICES}{ven.household}" + (f"-part{number}" if number > 1 else "")
        yield replace(run, source=source)


@lru_cache(maxsize=256)  # Thousands of VENs share a few streams.
def _runs(view: View, now: datetime) -> Sequence[Content]:
    """An event has no gaps, and a price is never guessed, so each unbroken run is an event."""
    legs = view.legs
    runs: list[list[tuple[PriceInterval, int]]] = []
    for leg in legs:
        for price in leg_prices(leg):
            if price.end > now:
                if not runs or runs[-1][-1][0].end != price.start:
                    runs.append([])
                runs[-1].append((price, leg.stream.key))
    all_levels = joined(level for leg in legs for level in leg_levels(leg))
    contents = []
    for run in runs:
        prices = [price for price, _ in run]
        levels = inside(all_levels, [extent(prices)])
        digest = _digest(
            prices[0].start if prices[0].start > now else None,
            [(price.end, price.price.normalize(), stream) for price, stream in run],
            [(level.end, level.level) for level in levels],
        )
        contents.append(Content("", levels, prices, None, digest))
    return contents


def _digest(*content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32]
