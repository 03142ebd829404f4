"""What the words beside a reading say: its unit, its quality, and what was measured."""

import re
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
    return _UNITS.get(re.sub(r"[\W_]", "", text).lower())


def unit_named_in(name: str) -> Unit | None:
    """The unit in a column's name, as in `KWH/hh (per half hour)` or `load_kw`."""
    found = re.search(r"(?i)(kwh|mwh)|(?<![a-z])(wh|kw|w)(?![a-z])", name)
    found = found or re.search(r"(?<=[a-z])(Wh|kW|KW)$", name)
    return _UNITS[found[0].lower()] if found else None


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
