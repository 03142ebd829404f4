"""The rule by which one stream's prices derive from another's. Rules are data."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal, localcontext
from itertools import pairwise
from typing import Any

from ecogrid.errors import InputError
from ecogrid.model.charges import parse_charge
from ecogrid.model.imbalances import LONGEST_MAX_AGE, SHORTEST_MAX_AGE, USUAL_MAX_AGE
from ecogrid.model.prices import (
    MAX_WHOLE_DIGITS,
    Layer,
    Price,
    clip,
    format_value,
    parse_value,
    price_at,
)
from ecogrid.model.times import format_utc, parse_duration, parse_time, slot_starts, to_utc

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DECIMALS = 12
"""A derived price is rounded, half to even, where it would have more decimals than this."""

_QUARTER = timedelta(minutes=15)  # Every zone's hours begin on a quarter of a UTC hour.
_MINUTE = timedelta(minutes=1)
_TARIFF = re.compile(r"(?P<names>(?:[a-z,-]+\s+){0,2})(?P<first>\d{1,2})-(?P<last>\d{1,2})")


@dataclass(frozen=True, slots=True)
class Tariff:
    """Adds `amount` during the local hours `[start_hour, end_hour)`, which may span midnight.

    `weekdays` count from Monday as 0 and `months` from January as 1. Both are those of the hour
    itself.
    """

    start_hour: int
    end_hour: int
    amount: Decimal
    weekdays: frozenset[int] = frozenset(range(7))
    months: frozenset[int] = frozenset(range(1, 13))

    def __post_init__(self) -> None:
        object.__setattr__(self, "amount", parse_value(self.amount))
        object.__setattr__(self, "weekdays", frozenset(self.weekdays))
        object.__setattr__(self, "months", frozenset(self.months))
        in_range = 0 <= self.start_hour < 24 and 0 <= self.end_hour <= 24
        if not in_range or self.start_hour == self.end_hour:
            raise InputError(
                f"A tariff cannot run from hour {self.start_hour} to {self.end_hour}. "
                "Give two different hours from 0 to 24."
            )
        if not self.weekdays or not self.weekdays <= set(range(7)):
            raise InputError("A tariff needs weekdays from 0 (Monday) to 6 (Sunday).")
        if not self.months or not self.months <= set(range(1, 13)):
            raise InputError("A tariff needs months from 1 (January) to 12 (December).")

    @classmethod
    def parse(cls, text: str) -> "Tariff":
        """Read `oct-mar mon-fri 17-21=500`, or `22-6=-100` for every day of the year."""
        when, equals, amount = text.lower().partition("=")
        match = _TARIFF.fullmatch(when.strip())
        if not match or not equals:
            raise InputError(f"{text!r} is not a tariff. Write it like 'mon-fri 17-21=500'.")
        months = [names for names in match["names"].split() if names[:3] in MONTHS]
        days = [names for names in match["names"].split() if names not in months]
        if len(months) > 1 or len(days) > 1:
            raise InputError(
                f"{text!r} is not a tariff. Give months and weekdays once each, like "
                "'oct-mar mon-wed,sat 17-21=500'."
            )
        return cls(
            int(match["first"]),
            int(match["last"]),
            parse_value(amount),
            _parse_names(days[0] if days else "mon-sun", WEEKDAYS),
            frozenset(n + 1 for n in _parse_names(months[0] if months else "jan-dec", MONTHS)),
        )

    def __str__(self) -> str:
        parts = []
        if len(self.months) < len(MONTHS):
            parts.append(",".join(MONTHS[month - 1] for month in sorted(self.months)))
        if len(self.weekdays) < len(WEEKDAYS):
            parts.append(",".join(WEEKDAYS[day] for day in sorted(self.weekdays)))
        return " ".join([*parts, f"{self.start_hour}-{self.end_hour}={format_value(self.amount)}"])

    def applies(self, local: datetime) -> bool:
        hours = (self.end_hour - self.start_hour) % 24 or 24
        return (
            local.month in self.months
            and local.weekday() in self.weekdays
            and (local.hour - self.start_hour) % 24 < hours
        )


@dataclass(frozen=True, slots=True)
class Window:
    """An amount that holds during `[start, end)`."""

    start: datetime
    end: datetime
    amount: Decimal

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", to_utc(self.start))
        object.__setattr__(self, "end", to_utc(self.end))
        object.__setattr__(self, "amount", parse_value(self.amount))
        if self.end <= self.start:
            raise InputError(f"The window {self} must end after it starts.")

    @classmethod
    def parse(cls, text: str, zone: tzinfo, now: datetime) -> "Window":
        """Read `FROM/UNTIL=AMOUNT`."""
        when, equals, amount = text.partition("=")
        start, slash, end = when.partition("/")
        if not (equals and slash):
            raise InputError(
                f"{text!r} is not a window. Write it like 2027-01-12T17:00/2027-01-12T19:00=500."
            )
        return cls(parse_time(start, zone, now), parse_time(end, zone, now), parse_value(amount))

    def __str__(self) -> str:
        return f"{format_utc(self.start)}/{format_utc(self.end)}={format_value(self.amount)}"

    def covers(self, instant: datetime) -> bool:
        return self.start <= instant < self.end


@dataclass(frozen=True, slots=True)
class Additions:
    """The series from outside that a rule adds to its base."""

    imbalance: Sequence[Price] = ()
    """With the gain and the fading in it. Where it has a gap, nothing is added."""
    charges: Mapping[str, Sequence[Price]] = field(default_factory=dict)
    """By name. Where one that the rule names has a gap, there is no price."""


_NO_ADDITIONS = Additions()


@dataclass(frozen=True, slots=True)
class Rule:
    """Applied as scale, offset, imbalance, tariffs, steps, charges, VAT, spikes and limits.

    A step adds its amount; a spike replaces the price.
    """

    scale: Decimal = Decimal(1)
    offset: Decimal = Decimal(0)
    tariffs: tuple[Tariff, ...] = ()
    steps: tuple[Window, ...] = ()
    spikes: tuple[Window, ...] = ()
    minimum: Decimal | None = None
    maximum: Decimal | None = None
    imbalance: Decimal | None = None
    """The gain on the spread of the imbalance price over spot."""
    imbalance_age: timedelta = USUAL_MAX_AGE
    """The age at which a spread has faded to nothing."""
    replay: str | None = None
    """The market's name for the file that it replays in the place of the imbalance feed."""
    charges: tuple[str, ...] = ()
    """Each as `GLN:CODE`."""
    charges_file: str | None = None
    """The market's name for the file that it took them from. Without one, they are fetched."""
    vat: Decimal | None = None
    """In percent."""

    def __post_init__(self) -> None:
        for name in ("scale", "offset", "minimum", "maximum", "imbalance", "vat"):
            if (number := getattr(self, name)) is not None:
                object.__setattr__(self, name, parse_value(number))
        for name in ("tariffs", "steps", "spikes"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "charges", tuple(map(parse_charge, self.charges)))
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            raise InputError(f"The minimum {self.minimum} is above the maximum {self.maximum}.")
        for one, other in pairwise(sorted(self.spikes, key=lambda spike: spike.start)):
            if other.start < one.end:
                raise InputError(f"The spikes {one} and {other} overlap. Give each its own time.")
        if twice := [charge for charge in self.charges if self.charges.count(charge) > 1]:
            raise InputError(f"The charge {twice[0]} is named twice. Name it once.")
        if self.vat and not 1 <= self.vat <= 100:
            raise InputError(f"A VAT of {self.vat}% is not likely. Give it in percent, such as 25.")
        age = self.imbalance_age
        if age % _MINUTE or not SHORTEST_MAX_AGE <= age <= LONGEST_MAX_AGE:
            raise InputError("The age at which a spread has faded must be whole minutes, up to 1d.")

    def apply(
        self, series: Sequence[Price], zone: tzinfo, additions: Additions = _NO_ADDITIONS
    ) -> list[Price]:
        """The derived series. It has the base's gaps, and its layers where no imbalance is added.

        A result too large to be a price is left out, like any other unknown price.
        """
        derived: list[Price] = []
        for price in series:
            pieces: list[Price] = []
            edges = sorted({price.start, *self._cuts(price, additions), price.end})
            for start, end in pairwise(edges):
                if not (stages := self.stages(price.value, start, zone, additions)):
                    continue
                value = parse_value(stages[-1][1])
                layer = Layer.REALTIME if price_at(additions.imbalance, start) else price.layer
                last = pieces[-1] if pieces else None
                if last and (last.end, last.value, last.layer) == (start, value, layer):
                    start = pieces.pop().start
                pieces.append(replace(price, start=start, end=end, value=value, layer=layer))
            derived += pieces
        return derived

    def stages(
        self, base: Decimal, instant: datetime, zone: tzinfo, additions: Additions
    ) -> list[tuple[str, Decimal]]:
        """Each part that acts at `instant`, and the price after it. Empty if there is no price."""
        local = instant.astimezone(zone)
        with localcontext(prec=100):
            amounts = [("offset", self.offset)]
            if imbalance := price_at(additions.imbalance, instant):
                amounts.append(("imbalance", imbalance.value))
            amounts += [("tariff", each.amount) for each in self.tariffs if each.applies(local)]
            amounts += [("step", step.amount) for step in self.steps if step.covers(instant)]
            for name in self.charges:
                if (charge := price_at(additions.charges.get(name, ()), instant)) is None:
                    return []
                amounts.append((name, charge.value))
            stages = [("scale", base * self.scale)]
            for name, amount in amounts:
                stages.append((name, stages[-1][1] + amount))
            if self.vat is not None:
                stages.append(("vat", stages[-1][1] * (100 + self.vat) / 100))
            stages += [("spike", spike.amount) for spike in self.spikes if spike.covers(instant)]
            if self.minimum is not None and stages[-1][1] < self.minimum:
                stages.append(("minimum", self.minimum))
            if self.maximum is not None and stages[-1][1] > self.maximum:
                stages.append(("maximum", self.maximum))
            if int(stages[-1][1].as_tuple().exponent) < -DECIMALS:
                stages.append(("rounding", round(stages[-1][1], DECIMALS)))
        return stages if stages[-1][1].adjusted() < MAX_WHOLE_DIGITS else []

    def _cuts(self, price: Price, additions: Additions) -> Iterator[datetime]:
        edges = [edge for w in (*self.steps, *self.spikes) for edge in (w.start, w.end)]
        if self.tariffs:
            edges += slot_starts(price.start, price.end, _QUARTER)
        for series in (additions.imbalance, *additions.charges.values()):
            edges += [e for p in clip(series, price.start, price.end) for e in (p.start, p.end)]
        return (edge for edge in edges if price.start < edge < price.end)

    def to_data(self) -> dict[str, Any]:
        """The parts that do something, as JSON holds them."""
        parts = {name: getattr(self, name) for name in self.__slots__}
        return {k: _as_data(part) for k, part in parts.items() if part != getattr(_IDENTITY, k)}

    @classmethod
    def from_data(cls, data: dict[str, Any], zone: tzinfo, now: datetime) -> "Rule":
        parts = dict(data)
        parts["tariffs"] = [Tariff.parse(text) for text in data.get("tariffs", ())]
        for name in ("steps", "spikes"):
            parts[name] = [Window.parse(text, zone, now) for text in data.get(name, ())]
        if "imbalance_age" in data:
            parts["imbalance_age"] = parse_duration(data["imbalance_age"])
        return cls(**parts)


_IDENTITY = Rule()


def _as_data(part: tuple[object, ...] | timedelta | Decimal | str) -> list[str] | str:
    if isinstance(part, tuple):
        return [*map(str, part)]
    if isinstance(part, timedelta):
        return f"{part // _MINUTE}m"
    return format_value(part) if isinstance(part, Decimal) else part


def _parse_names(text: str, known: Sequence[str]) -> frozenset[int]:
    """The positions in `known` of a list of names and ranges. A range may wrap around."""
    found: set[int] = set()
    for part in text.split(","):
        names = part.split("-")
        if len(names) > 2 or not set(names) <= set(known):
            raise InputError(
                f"{part!r} is not a weekday, a month or a range. Write it like mon-fri, sat or "
                "oct-mar."
            )
        first, last, count = known.index(names[0]), known.index(names[-1]), len(known)
        found.update((first + step) % count for step in range((last - first) % count + 1))
    return frozenset(found)
