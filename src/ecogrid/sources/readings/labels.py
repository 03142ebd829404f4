"""What the words beside a reading say: its unit, its quality, and what was measured."""

import re
import unicodedata
from typing import Literal, NamedTuple

from ecogrid.sources.text.tables import words

Quality = Literal["measured", "estimated", "generated", "missing"]
Kind = Literal["consumption", "production", "other"]


class Unit(NamedTuple):
    factor: float
    """To kWh or, for a power, to kW."""
    is_power: bool = False


KWH = Unit(1)
_UNITS = {"kwh": KWH, "wh": Unit(0.001), "mwh": Unit(1000)}
_UNITS |= {"kw": Unit(1, is_power=True), "w": Unit(0.001, is_power=True)}
_UNITS["mw"] = Unit(1000, is_power=True)
_APART = r"[ _.*\N{MIDDLE DOT}\N{DOT OPERATOR}-]?"
_SPELLED_OUT = re.compile(
    rf"(?i)(?<![a-z])(?:(kilo|mega|k|m){_APART})?w(?:atts?)?({_APART}(?:hours?|hrs?|h|timer?))?"
    r"(?![a-z])"
)
_QUALITIES: dict[Quality, str] = {
    "missing": r"^a0[25]$|missing|mangl|not ?avail|unavail|ikke ?tilg|incomplete|ufuldst|invalid",
    "estimated": r"^(a03|e|est)$|estim|ansl|skøn|stipul|midlertidig|temporar|interpol|imput|subst",
    "generated": r"generated|simulated|synthetic",
}
_PRODUCTION = re.compile(
    r"produ[ck]|e[xk]s?port|generation|feed ?in|inject|til net|innmat|\b(a01|e18|d01|d06)\b"
)
_GENERATOR = re.compile(r"solar|solcel|\bpv\b|inverter|wind\b")
_NOT_ELECTRICITY = re.compile(r"rea[ck]tiv|apparent|kvar|\b(gas|water|vand|fjernvarme)\b")
_REGISTER = re.compile(r"cumul|kumul|register|(måler|tæller)stand|meter ?(index|stand)")


def find_unit(text: str) -> Unit | None:
    return _UNITS.get(re.sub(r"[\W_]", "", _in_symbols(text)).lower())


def unit_named_in(name: str) -> Unit | None:
    """The unit in a column's name, as in `KWH/hh (per half hour)` or `load_kw`."""
    name = _in_symbols(name)
    found = re.search(r"(?i)(kwh|mwh)|(?<![a-z])(wh|kw|mw|w)(?![a-z])", name)
    found = found or re.search(r"(?<=[a-z])(Wh|kW|KW)$", name)
    return _UNITS[found[0].lower()] if found else None


def _in_symbols(text: str) -> str:
    """`k Wh`, `kW-h` and `kilowatt hours` are kWh, though each holds another unit."""

    def joined(found: re.Match[str]) -> str:
        return f"{(found[1] or '')[:1]}W{'h' if found[2] else ''}"

    return _SPELLED_OUT.sub(joined, unicodedata.normalize("NFKC", text))


def quality_of(text: str) -> Quality:
    found = (name for name, pattern in _QUALITIES.items() if re.search(pattern, text.lower()))
    return next(found, "measured")


def kind_of(text: str) -> Kind:
    """Of a cell such as `KWH 60 Produksjon`, or of a column's name."""
    spaced = " ".join(words(text))
    if _NOT_ELECTRICITY.search(spaced) or _REGISTER.search(spaced):
        return "other"
    return "production" if _PRODUCTION.search(spaced) else "consumption"


def kind_of_measure(measure: str, resource: str) -> Kind:
    """In OpenADR `usage` is what an interval took. A `reading` is a register, and so on."""
    if _GENERATOR.search(" ".join(words(resource))) or kind_of(resource) == "production":
        return "production"
    kind = kind_of(measure)
    used = {"usage", "consumption"} & {*words(measure)} and "power" not in measure.lower()
    return "other" if kind == "consumption" and measure and not used else kind
