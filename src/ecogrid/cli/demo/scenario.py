"""The demo's prices, streams and households."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

from ecogrid.cli.operators.init import free_port
from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import InputError
from ecogrid.market.market import Market
from ecogrid.model.membership import Assignment
from ecogrid.model.prices import Price, price_at
from ecogrid.model.signals import Rule, Tariff
from ecogrid.model.times import day_start, find_zone, slot_starts
from ecogrid.sources.prices.files import PriceOptions, read_price_file

ZONE = find_zone("Europe/Copenhagen")
AREA = "DK2"
STREAMS = ("spot", "amplified", "evening-peak", "flat")
HOUSEHOLDS = range(77777, 77777 + 1900)
_QUARTER = timedelta(minutes=15)
_GENERATED_DAYS = 31
_SHORTEST_RUN = timedelta(minutes=2)


@dataclass(frozen=True, slots=True)
class Scenario:
    prices: Sequence[Price]
    origin: str
    """Where the prices come from, for the viewer."""
    clock: Clock = SYSTEM_CLOCK


@dataclass(frozen=True, slots=True)
class _ShiftedClock:
    shift: timedelta

    def now(self) -> datetime:
        return SYSTEM_CLOCK.now() + self.shift


def generated() -> Scenario:
    start = day_start(SYSTEM_CLOCK.now().astimezone(ZONE).date(), ZONE)
    return Scenario(generated_prices(start, _GENERATED_DAYS), "generated for this demo, not real")


def generated_prices(start: datetime, days: int, step: timedelta = _QUARTER) -> list[Price]:
    """A morning and an evening peak, with some noise."""
    prices, noise = [], random.Random(1)
    for slot in slot_starts(start, start + timedelta(days), step):
        local = slot.astimezone(ZONE)
        hour = local.hour + local.minute / 60
        peaks = 450 * math.exp(-((hour - 8) ** 2) / 4) + 700 * math.exp(-((hour - 18) ** 2) / 5)
        value = Decimal(f"{420 + peaks + noise.gauss(0, 25):.2f}")
        prices.append(Price(slot, slot + step, value, "DKK"))
    return prices


def replayed(file: Path, area: str | None, currency: str | None, timezone: str | None) -> Scenario:
    options = PriceOptions(area, currency, timezone, default_area=AREA, default_timezone=ZONE.key)
    series = read_price_file(file, options)
    if not series.prices:
        raise InputError(f"{file.name} has no prices to replay. {series.no_data}")
    now = SYSTEM_CLOCK.now()
    shift = now.astimezone(ZONE).date() - series.prices[0].start.astimezone(ZONE).date()
    prices = [replace(p, start=p.start + shift, end=p.end + shift) for p in series.prices]
    origin = f"{file.name} ({series.format}), shifted by {shift.days:,} days"
    if price_at(prices, now) and price_at(prices, now + _SHORTEST_RUN):
        return Scenario(prices, origin)
    first = prices[0].start
    origin += (
        f". It has no price for now, so the demo's clock starts at {first.astimezone(ZONE):%H:%M}"
    )
    return Scenario(prices, origin, _ShiftedClock(first - now))


def create_market(directory: Path, scenario: Scenario) -> Market:
    prices, broker_port = scenario.prices, free_port()
    while (http_port := free_port()) == broker_port:
        pass
    tables = {
        "market": {"area": AREA, "currency": prices[0].currency, "timezone": ZONE.key},
        "broker": {"port": broker_port},
        "http": {"port": http_port},
    }
    market = Market.create(directory, tables, clock=scenario.clock, who="demo")
    spot, amplified, evening_peak, flat = STREAMS
    mean = round(sum((price.value for price in prices), Decimal()) / len(prices))
    market.streams.add(spot, public=True)
    market.streams.add(amplified, base=spot, rule=Rule(scale=Decimal(2), offset=Decimal(-mean)))
    peak = Tariff(17, 21, Decimal(abs(mean)))
    market.streams.add(evening_peak, base=spot, rule=Rule(tariffs=(peak,)))
    market.streams.add(flat, flat=mean)
    market.prices.put(spot, prices, reason=scenario.origin)
    market.apply(
        (Assignment(number, STREAMS[n % len(STREAMS)]) for n, number in enumerate(HOUSEHOLDS)),
        reason="The demo's four groups",
    )
    return market
