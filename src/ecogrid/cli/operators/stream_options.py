"""The options of `stream add` and `stream edit`, and what they mean to the market."""

from dataclasses import replace
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecogrid.model.prices import convert_unit, parse_unit, parse_value
from ecogrid.model.signals import Rule, Tariff, Window
from ecogrid.model.times import parse_duration

if TYPE_CHECKING:
    from ecogrid.market.market import Market

_SIGNAL, _FEED, _TOPICS, _GATEWAYS = "Test signal", "Feed", "Broker and topics", "Gateways"
_REAL_TIME, _FULL_PRICE = "Real-time price, after the pilot", "Full price"
_WINDOW = "FROM/UNTIL=PRICE"


def _option(name: str, metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


Flat = Annotated[str | None, _option("--flat", "PRICE", "The price wherever no other is set.")]
Base = Annotated[str | None, _option("--base", "STREAM", "Derive from this stream.", _SIGNAL)]
Scale = Annotated[str | None, _option("--scale", "FACTOR", "Multiply the base's price.", _SIGNAL)]
Offset = Annotated[str | None, _option("--offset", "PRICE", "Then add this.", _SIGNAL)]
Tariffs = Annotated[
    list[str] | None,
    _option(
        "--tariff", "RULE", "Add by local hour: 'oct-mar mon-fri 17-21=500'. Repeatable.", _SIGNAL
    ),
]
Steps = Annotated[
    list[str] | None, _option("--step", _WINDOW, "Add over a window. Repeatable.", _SIGNAL)
]
Spikes = Annotated[
    list[str] | None, _option("--spike", _WINDOW, "Replace over a window. Repeatable.", _SIGNAL)
]
Minimum = Annotated[str | None, _option("--min", "PRICE", "Never go below this.", _SIGNAL)]
Maximum = Annotated[str | None, _option("--max", "PRICE", "Never go above this.", _SIGNAL)]
Imbalance = Annotated[
    str | None,
    _option(
        "--imbalance",
        "GAIN",
        "Add this times the spread of Energinet's imbalance price over spot. That is published "
        "about 22 minutes after its quarter ends, and fades as it ages.",
        _REAL_TIME,
    ),
]
ImbalanceAge = Annotated[
    str | None,
    _option("--imbalance-age", "TIME", "When a spread has faded away: by default 1h.", _REAL_TIME),
]
Replay = Annotated[
    Path | None,
    _option("--replay", "FILE", "Rehearse on an ImbalancePrice file, not the feed.", _REAL_TIME),
]
Charges = Annotated[
    list[str] | None,
    _option("--charge", "GLN:CODE", "Add this Danish tariff or tax. Repeatable.", _FULL_PRICE),
]
ChargesFile = Annotated[
    Path | None,
    _option("--charges", "FILE", "Take them from a DatahubPricelist, not the feed.", _FULL_PRICE),
]
Vat = Annotated[str | None, _option("--vat", "PERCENT", "Then add VAT.", _FULL_PRICE)]
Feed = Annotated[
    str | None, _option("--feed", "energinet|entsoe", "Fetch day-ahead prices from here.", _FEED)
]
Area = Annotated[
    str | None, _option("--area", "AREA", "The bidding zone, if not the market's.", _FEED)
]
Rate = Annotated[
    str | None, _option("--rate", "NUMBER", "The market's currency for one EUR.", _FEED)
]
Broker = Annotated[
    str | None, _option("--broker", "URL", "Its broker, if not the market's.", _TOPICS)
]
Topic = Annotated[
    str | None,
    _option("--topic", "STEM", "Publish on STEM.rtm, STEM.hourly and STEM.daily.", _TOPICS),
]
Moderate = Annotated[
    str | None, _option("--moderate", "PRICE", "The level is moderate from this price.", _GATEWAYS)
]
High = Annotated[
    str | None, _option("--high", "PRICE", "The level is high from this price.", _GATEWAYS)
]
Public = Annotated[
    bool | None,
    typer.Option(
        "--public/--private",
        help="Serve it at the well-known URL with no login.",
        rich_help_panel=_GATEWAYS,
    ),
]


class Clearable(StrEnum):
    FLAT = "flat"
    BASE = "base"
    RULE = "rule"
    FEED = "feed"
    BROKER = "broker"
    MODERATE = "moderate"
    HIGH = "high"
    IMBALANCE = "imbalance"
    REPLAY = "replay"
    CHARGES = "charges"
    CHARGES_FILE = "charges-file"
    VAT = "vat"


_TEXTS = {
    "base": "base",
    "feed": "feed",
    "area": "feed_area",
    "rate": "feed_rate",
    "broker": "broker_url",
    "public": "public",
    "charges_file": "charges_file",
    "replay_file": "replay_file",
}
_RULE_PARTS = {
    "imbalance": ("imbalance", "imbalance_age", "replay"),
    "replay": ("replay",),
    "charges": ("charges", "charges_file"),
    "charges-file": ("charges_file",),
    "vat": ("vat",),
}
"""What --clear takes out of a rule."""


def stream_options(market: "Market", given: dict[str, Any], rule: Rule | None) -> dict[str, Any]:
    """From a command's parameters. Parts of `rule` that are not given stay as they are."""
    given = {name: value for name, value in given.items() if value not in (None, (), [])}
    unit = parse_unit(given["unit"])
    clear = given.get("clear", ())
    options: dict[str, Any] = {_TEXTS.get(n, n): None for n in clear if n not in _RULE_PARTS}
    cleared = {part: getattr(Rule(), part) for n in clear for part in _RULE_PARTS.get(n, ())}
    options |= {column: given[name] for name, column in _TEXTS.items() if name in given}
    for name in given.keys() & {"flat", "moderate", "high"}:
        options[name] = _per_mwh(given[name], unit)
    if "topic" in given:
        options |= {f"{k}_topic": f"{given['topic']}.{k}" for k in ("rtm", "hourly", "daily")}
    if parts := cleared | _rule_parts(market, given, unit):
        options["rule"] = replace(Rule() if rule is None or "rule" in options else rule, **parts)
    return options


def _rule_parts(market: "Market", given: dict[str, Any], unit: str) -> dict[str, Any]:
    zone, now = market.settings.market.zone, market.clock.now()
    parts: dict[str, Any] = {
        name: _per_mwh(given[name], unit)
        for name in given.keys() & {"offset", "minimum", "maximum"}
    }
    parts |= {name: given[name] for name in given.keys() & {"scale", "imbalance", "charges"}}
    if "vat" in given:
        parts["vat"] = given["vat"].removesuffix("%")
    if "imbalance_age" in given:
        parts["imbalance_age"] = parse_duration(given["imbalance_age"])
    for name in given.keys() & {"tariffs", "steps", "spikes"}:
        read = [
            Tariff.parse(text) if name == "tariffs" else Window.parse(text, zone, now)
            for text in given[name]
        ]
        parts[name] = [replace(part, amount=_per_mwh(part.amount, unit)) for part in read]
    return parts


def _per_mwh(amount: Decimal | str, unit: str) -> Decimal:
    return convert_unit(parse_value(amount), unit, "MWh")
