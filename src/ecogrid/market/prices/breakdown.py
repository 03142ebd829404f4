"""A stream's present price, broken into its parts."""

from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal, localcontext

from sqlalchemy import Connection

from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.prices.additions import Origin, recorded_origins, within_limits
from ecogrid.market.prices.schedules import Schedules
from ecogrid.market.settings import MarketSettings
from ecogrid.model.prices import Price, price_at
from ecogrid.model.times import floor_time

_SHOWN_AT_ZERO = "imbalance", "vat"


@dataclass(frozen=True, slots=True)
class Part:
    name: str
    amount: Decimal
    note: str | None = None


@dataclass(frozen=True, slots=True)
class Breakdown:
    price: Price
    final: bool
    parts: tuple[Part, ...]
    """They add up to the price."""


def break_down(
    db: Connection,
    settings: MarketSettings,
    catalogue: Catalogue,
    stream: MarketStream,
    now: datetime,
) -> Breakdown | None:
    slot = floor_time(now, settings.slot)
    schedules = Schedules(db, settings, catalogue, [stream], slot, slot + settings.slot)
    if (price := price_at(schedules.slots(stream, slot, slot + settings.slot), now)) is None:
        return None
    final = price_at(schedules.finals(stream), now) is not None
    if stream.base is None:
        return Breakdown(price, final, (Part(str(price.layer), price.value),))
    origin = schedules.additions.origin(stream, now)
    if final:  # A newer row may have come since.
        recorded = recorded_origins(db, stream.key, price.start)
        origin = next((each for each in recorded if each.via == stream.key), None)
    with localcontext(prec=100):
        parts = _derived(settings, schedules, catalogue[stream.base], stream, price, origin)
        if rest := price.value - sum(part.amount for part in parts):
            parts.append(Part("other", rest, "sent as final before the rule or its inputs changed"))
    return Breakdown(price, final, tuple(parts))


def _derived(
    settings: MarketSettings,
    schedules: Schedules,
    base: MarketStream,
    stream: MarketStream,
    price: Price,
    origin: Origin | None,
) -> list[Part]:
    if (below := price_at(schedules.series(base), price.start)) is None:
        return []
    parts, rule, before = [Part("base", below.value, base.name)], stream.rule, below.value
    if rule is None:
        return parts
    additions, notes = replace(schedules.additions.of(stream), imbalance=()), {}
    if origin is not None:
        additions = replace(additions, imbalance=[replace(price, value=origin.added)])
        notes["imbalance"] = f"{origin.source}, the quarter from {settings.when(origin.quarter)}"
    stages = within_limits(rule, settings).stages(before, price.start, settings.zone, additions)
    for name, after in stages:
        if after != before or name in (*_SHOWN_AT_ZERO, *rule.charges):
            parts.append(Part(name, after - before, notes.get(name)))
        before = after
    return parts
