"""The program, the VEN and the events that one party sees, as JSON."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

from ecogrid.gateways.interop.event_book import Event, apart
from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.services.quotes import leg_prices
from ecogrid.gateways.interop.values import (
    LevelInterval,
    Period,
    PriceInterval,
    device_level,
    joined,
)
from ecogrid.gateways.shared.upcoming_prices import View, lasting
from ecogrid.market import log
from ecogrid.market.households.timelines import read_timelines
from ecogrid.market.parties import Party
from ecogrid.model.prices import convert_unit
from ecogrid.model.times import format_utc

PROGRAM = "ecogrid"
_LEVEL = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "SIMPLE"}

Json = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Shown:
    """An event as one household sees it."""

    intervals: Sequence[PriceInterval | LevelInterval]
    source: Event | None
    """The operator's event, or None for the prices."""
    modified: datetime


def events_of(call: Call, households: Collection[int]) -> dict[int, dict[str, Shown]]:
    """For each household, by id, those that have not ended. Its prices come first.

    The protocol cannot mark an event as a test, so a test is left out.
    """
    assigned = read_timelines(call.db, households)
    timelines = {household: assigned.get(household, []) for household in households}
    views = call.node.upcoming.of_timelines(call.db, timelines)
    recent = call.node.events.recent(call.db)
    entries = [entry for entry in recent if not (entry.event.test or entry.event.cancelled)]
    changed = max((change.at for change in log.recent_changes(call.db, 1)), default=call.now)
    found: dict[int, dict[str, Shown]] = {}
    for household in households:
        found[household] = shown = {}
        view, timeline = lasting(views[household]), timelines[household]
        if (prices := _prices(view)) and call.now < prices[-1].end:
            shown[f"prices-{household}"] = Shown(prices, None, max(changed, view.start))
        levels: defaultdict[str, list[LevelInterval]] = defaultdict(list)
        for source, part in apart((e.event, e.aimed_at(household, timeline)) for e in entries):
            levels[source.id].append(part)
            if call.now < part.end:
                shown[source.id] = Shown(levels[source.id], source, changed)
    return found


def event(party: Party, event_id: str, shown: Shown, currency: str) -> Json:
    source, first = shown.source, shown.intervals[0]
    return _metadata(
        "EVENT", event_id, source.created if source else party.created, shown.modified
    ) | {
        "programID": PROGRAM,
        "eventName": (source.comment or event_id) if source else "prices",
        "priority": 1 if source else 2,
        "payloadDescriptors": [_LEVEL if source else _price_descriptor(currency)],
        "intervalPeriod": _period(first),
        "intervals": _intervals((*shown.intervals,)),
    }


def deleted_event(event_id: str, now: datetime) -> Json:
    return _metadata("EVENT", event_id, now, now) | {"programID": PROGRAM, "intervals": []}


def program(party: Party, currency: str) -> Json:
    return _metadata("PROGRAM", PROGRAM, party.created, party.created) | {
        "programName": PROGRAM,
        "payloadDescriptors": [_price_descriptor(currency), _LEVEL],
    }


def ven(party: Party) -> Json:
    names = {"clientID": party.name, "venName": party.name}
    return _metadata("VEN", party.id, party.created, party.created) | names


@lru_cache(maxsize=512)
def _prices(view: View) -> Sequence[PriceInterval]:
    return joined(price for leg in view.legs for price in leg_prices(leg))


@lru_cache(maxsize=64)  # Every household of a stream is sent the same.
def _intervals(intervals: tuple[PriceInterval | LevelInterval, ...]) -> list[Json]:
    """Each has a period of its own, so an unknown price is a gap."""
    return [
        {"id": number, "intervalPeriod": _period(each), "payloads": [_payload(each)]}
        for number, each in enumerate(intervals)
    ]


def _payload(interval: PriceInterval | LevelInterval) -> Json:
    if isinstance(interval, LevelInterval):
        return {"type": "SIMPLE", "values": [int(device_level(interval.level))]}
    return {"type": "PRICE", "values": [float(convert_unit(interval.price, "MWh", "kWh"))]}


def _period(period: Period) -> Json:
    minutes, seconds = divmod((period.end - period.start) // timedelta(seconds=1), 60)
    parts = zip((*divmod(minutes, 60), seconds), "HMS", strict=True)
    duration = "".join(f"{count}{unit}" for count, unit in parts if count)
    return {"start": format_utc(period.start), "duration": f"PT{duration}"}


def _price_descriptor(currency: str) -> Json:
    return _LEVEL | {"payloadType": "PRICE", "units": "KWH", "currency": currency}


def _metadata(kind: str, id: str, created: datetime, modified: datetime) -> Json:
    return {
        "id": id,
        "objectType": kind,
        "createdDateTime": format_utc(created),
        "modificationDateTime": format_utc(max(created, modified)),
    }
