"""The events that one VEN should hold, set against the versions that it was last sent.

Its prices, its constraints and its household's moves all change what a VEN is told without any
change to an event. So each VEN has its own modification numbers, which rise when its content does.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import bindparam, delete, insert, select, update

from ecogrid.errors import NotFoundError
from ecogrid.gateways.interop import restores, tables
from ecogrid.gateways.interop.node import LAST_REVISION, Call
from ecogrid.gateways.interop.openadr.contents import PRICES, Content, Contents, contents_of
from ecogrid.market.parties import Party

PATIENCE = timedelta(seconds=30)
"""What a VEN has not confirmed after this long is sent again."""

_SECOND = timedelta(seconds=1)
_parties, _sent = tables.parties.c, tables.deliveries.c
_AMONG = _parties.party.in_(bindparam("ids", expanding=True))
_HELD = (
    select(_parties.party, _parties.wants_signatures, _parties.restored, tables.deliveries)
    .outerjoin_from(tables.parties, tables.deliveries, _sent.party == _parties.party)
    .where(_AMONG, _parties.registration.is_not(None))
)
_FORGET = delete(tables.deliveries).filter_by(party=bindparam("party"), source=bindparam("source"))


class Delivery(NamedTuple):
    """A row of `tables.deliveries`."""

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
        return self.source.startswith(PRICES)

    @property
    def priority(self) -> int:
        """1 is the highest."""
        return 2 if self.of_prices else 1


@dataclass(frozen=True, slots=True)
class Plan:
    events: list[tuple[Delivery, Content | None]]
    """In the profile's order: those that have begun first, by priority, and then by start."""
    changed: bool
    signed: bool
    """Whether the VEN has asked for signatures."""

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


def plans(call: Call, vens: Sequence[Party]) -> dict[str, Plan]:
    """By party id, for those that are registered."""
    held: defaultdict[str, dict[str, Delivery]] = defaultdict(dict)
    registered: dict[str, tuple[bool, int]] = {}
    for party, signed, restored, *row in call.db.execute(_HELD, {"ids": [v.id for v in vens]}):
        registered[party] = signed, restores.lowest_modification(restored, call.now)
        if (delivery := Delivery(*row)).party:
            held[party][delivery.source] = delivery
    contents = contents_of(call, vens)
    return {
        party: _plan(party, held[party], contents[party], signed, lowest, call.now)
        for party, (signed, lowest) in registered.items()
    }


def record_sent(call: Call, sending: Sequence[Plan]) -> list[Plan]:
    """The plans as they are to be written out."""
    sent = [replace(p, events=[(_sent_at(d, call.now), c) for d, c in p.events]) for p in sending]
    if rows := [delivery for plan in sent for delivery, _ in plan.events]:
        save(call, rows)
        revision = int(call.db.execute(LAST_REVISION).scalar_one()) + 1
        touch = update(tables.parties).where(_AMONG).values(revision=revision)
        call.db.execute(touch, {"ids": [*{row.party for row in rows}]})
        restores.note_sent(call, revision)
    return sent


def save(call: Call, deliveries: Sequence[Delivery]) -> None:
    call.db.execute(_FORGET, [{"party": d.party, "source": d.source} for d in deliveries])
    call.db.execute(insert(tables.deliveries), [delivery._asdict() for delivery in deliveries])


def find(call: Call, ven: Party, event_id: str) -> Delivery:
    query = select(tables.deliveries).filter_by(party=ven.id, source=event_id.partition(".")[0])
    row = call.db.execute(query).first()
    if row is None or (delivery := Delivery(**row._asdict())).event_id != event_id:
        raise NotFoundError(f"This VEN has been sent no event {event_id!r}.")
    return delivery


def _plan(
    party: str,
    earlier: dict[str, Delivery],
    contents: Contents,
    signed: bool,
    lowest: int,
    now: datetime,
) -> Plan:
    found: list[tuple[Delivery, Content | None]] = [
        (_next_version(party, source, earlier.get(source), content, lowest, now), content)
        for source, content in contents.items()
    ]
    for source, gone in earlier.items():
        if source not in contents and now < gone.ends:
            if gone.digest is not None or (gone.modification < lowest and not gone.confirmed):
                found.append((_modified(gone, lowest, now)._replace(digest=None), None))
            elif not gone.confirmed:
                found.append((gone, None))
    found.sort(key=lambda pair: _order(pair[0], now))
    return Plan(found, any(new is not earlier.get(new.source) for new, _ in found), signed)


def _next_version(
    party: str, source: str, last: Delivery | None, content: Content, lowest: int, now: datetime
) -> Delivery:
    held = last if last and last.digest is not None and now < last.ends else None
    if held and held.digest == content.digest and held.modification >= lowest:
        return held
    event = content.event
    number = max(lowest, event.modification_number if event else 0)
    return Delivery(
        party=party,
        source=source,
        generation=held.generation if held else last.generation + 1 if last else 1,
        modification=max(number, held.modification + 1) if held else number,
        source_modification=event.modification_number if event else None,
        digest=content.digest,
        start=content.levels[0].start,
        ends=content.levels[-1].end,
        test=event is not None and event.test,
        created=held.created if held else event.created if event else now,
        modified=_after(held.modified, now) if held else now,
        sent=now,
        confirmed=False,
    )


def _sent_at(delivery: Delivery, now: datetime) -> Delivery:
    if delivery.digest is None and delivery.modified < now:
        # openleadr opts out of every event in a message that repeats a cancellation unchanged.
        delivery = _modified(delivery, 0, now)
    return delivery._replace(sent=now)


def _modified(delivery: Delivery, lowest: int, now: datetime) -> Delivery:
    number, modified = max(lowest, delivery.modification + 1), _after(delivery.modified, now)
    return delivery._replace(modification=number, modified=modified, confirmed=False)


def _after(last: datetime, now: datetime) -> datetime:
    """Two versions within one second still differ in their time. A wrong clock's is not kept."""
    return last + _SECOND if now <= last < now + PATIENCE else now


def _order(delivery: Delivery, now: datetime) -> tuple[bool, bool, bool, datetime, str]:
    waiting = delivery.start > now
    low = not waiting and delivery.of_prices
    return delivery.digest is None, waiting, low, delivery.start, delivery.source
