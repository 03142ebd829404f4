"""What the header of a price table says: which column holds what, in which zone and money."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

from ecogrid.errors import InputError
from ecogrid.sources.areas import known_area
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.money import Money, is_money, is_unit, read_money, with_title
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import zone_named_in
from ecogrid.sources.text.tables import find_column, words

ENERGINET_HOURS = "Energinet Elspotprices"
ENERGINET_QUARTERS = "Energinet DayAheadPrices"
ENTSOE_EXPORT = "ENTSO-E web export"
OWN = "ecogrid's own table"
PLAIN = "table of times and prices"
EXCHANGES = (ENERGINET_HOURS, ENERGINET_QUARTERS, ENTSOE_EXPORT)

_AREA = re.compile(r"(price|bidding|delivery)?(area|zone)(code|name)?|region|bzn|(pris|el)?område")
_PRICE = re.compile(r"price|pris|preis|tarif|^(value|værdi|spot)$")
_START = re.compile(r"start\w*|from|von|fra|fra(dato|tid)|begin\w*")
_END = re.compile(r"end(ing|s|time|date)?|to|bis|til|til(dato|tid)|until|slut\w*")
_TIME = re.compile(r"(date)?time\w*|hours?\w{0,3}|tid\w*|kl|klokke\w*|mtu\w*|periode?|interval|utc")
_DATE = re.compile(r"date|dato|datum|day|dag")
_TITLE_ZONE = re.compile(
    r"(?i)\b(?:time ?zone|tidszone|(?:time(?:stamp)?s|tider|tidspunkter)(?: are| er)? in?)\W+(\S+)"
)
_TITLE_AREA = re.compile(r"BZN\|[\w-]+|\b(?:DK|SE|NO)[1-5]\b")


@dataclass(frozen=True, slots=True)
class PriceColumn:
    position: int
    name: str
    area: str | None
    money: Money


@dataclass(frozen=True, slots=True)
class TimeColumn:
    position: int
    zone: tzinfo | None


@dataclass(frozen=True, slots=True)
class Layout:
    format: str
    start: TimeColumn
    prices: tuple[PriceColumn, ...]
    end: TimeColumn | None = None
    date: int | None = None
    """A column of dates, beside columns that hold only the time of day."""
    area: int | None = None
    currency: int | None = None
    unit: int | None = None
    sequence: int | None = None
    zone: int | None = None


def header_score(options: PriceOptions, cells: Sequence[str]) -> int:
    roles = _roles(cells, options)
    if "price" in roles and {"start", "time", "date"} & set(roles):
        return len(roles) - roles.count(None)
    return 0


def read_layout(header: Sequence[str], title: str, options: PriceOptions) -> Layout:
    roles = _roles(header, options)
    for name in (options.time_column, options.end_column, options.price_column):
        if name is not None and find_column(header, name) is None:
            raise InputError(f"The table has no column {name!r}. It has {_listed(header)}.")

    # A second header row can undo the first: "DK1" above "MWh" is a volume.
    if not header_score(options, header):
        raise InputError(
            f"The table has no columns of times and prices that are known: {_listed(header)}. "
            "Name them with --time-column and --price-column."
        )

    def having(role: str) -> list[int]:
        return [position for position, found in enumerate(roles) if found == role]

    def only(role: str) -> int | None:
        if len(found := having(role)) > 1:
            names = _listed([header[position] for position in found])
            raise InputError(f"Several columns may hold the {role}: {names}. Remove all but one.")
        return found[0] if found else None

    start = _time_column(header, having("start") or having("time") or having("date"), "time")
    # ENTSO-E's old export names its area in a last header cell that has no column under it.
    area = next((cell[4:] for cell in header if cell.upper().startswith("BZN|")), None)
    if start.zone is None and (named := _TITLE_ZONE.search(title)):
        start = TimeColumn(start.position, zone_named_in(named[1]))
    in_title = {known_area(name) for name in _TITLE_AREA.findall(title)}
    title = "" if having("currency") and having("unit") else title
    prices = [_price_column(header, position, title, area) for position in having("price")]
    if len(in_title) == 1 and not any(column.area for column in prices):
        prices = [replace(column, area=next(iter(in_title))) for column in prices]
    return Layout(
        _format(header, start),
        start,
        tuple(prices),
        _time_column(header, having("end"), "end") if having("end") else None,
        next((position for position in having("date") if position != start.position), None),
        only("area"),
        only("currency"),
        only("unit"),
        only("sequence"),
        only("time zone"),
    )


def _roles(header: Sequence[str], options: PriceOptions) -> list[str | None]:
    roles = [_role(cell) for cell in header]
    for name, role in (
        (options.time_column, "start"),
        (options.end_column, "end"),
        (options.price_column, "price"),
    ):
        if name is not None and (named := find_column(header, name)) is not None:
            roles = [None if found == role else found for found in roles]
            roles[named] = role
    return roles


def _role(name: str) -> str | None:
    found = words(name)
    joined = "".join(found)
    if not found or len(name) > 80 or "intraday" in joined or name.upper().startswith("BZN|"):
        return None
    if _AREA.fullmatch(joined):
        return "area"
    if joined in ("currency", "valuta", "currencycode"):
        return "currency"
    if joined in ("unit", "enhed", "priceunit"):
        return "unit"
    if joined == "sequence":
        return "sequence"
    if joined in ("timezone", "tidszone", "tz", "utcoffset"):
        return "time zone"
    if _PRICE.search(joined):
        return "price"
    # A sum of money is a price where it is per unit, or where the name says nothing else.
    others = [word for word in found if not (is_money(word) or known_area(word))]
    if any(map(is_money, found)) and (not others or any(map(is_unit, found))):
        return "price"
    for role, pattern in (("end", _END), ("start", _START), ("time", _TIME), ("date", _DATE)):
        if any(pattern.fullmatch(word) for word in found):
            return role
    return "price" if known_area(name) else None


def _time_column(header: Sequence[str], positions: Sequence[int], option: str) -> TimeColumn:
    """Of several columns with the same times, the one in UTC, which is never ambiguous."""
    columns = [TimeColumn(position, zone_named_in(header[position])) for position in positions]
    for preferred in (
        [column for column in columns if str(column.zone) == "UTC"],
        [column for column in columns if column.zone],
        columns,
    ):
        if len(preferred) == 1:
            return preferred[0]
    names = _listed([header[position] for position in positions])
    raise InputError(
        f"Several columns may hold the {option}: {names}. Choose one with --{option}-column."
    )


def _price_column(
    header: Sequence[str], position: int, title: str, area: str | None
) -> PriceColumn:
    name = header[position]
    money = with_title(read_money(name), title)
    # Only capitals count within a longer name, where "at" and "be" are words.
    named = (word for word in re.findall(r"[^\W_]+(?:-[A-Z]+)*", name) if word.isupper())
    area = area or next((found for word in [name, *named] if (found := known_area(word))), None)
    return PriceColumn(position, name, area, money)


def _format(header: Sequence[str], start: TimeColumn) -> str:
    names = {"".join(words(cell)) for cell in header}
    if names & {"spotpriceeur", "spotpricedkk"} and names & {"hourutc", "hourdk"}:
        return ENERGINET_HOURS
    if names & {"dayaheadpriceeur", "dayaheadpricedkk"} and names & {"timeutc", "timedk"}:
        return ENERGINET_QUARTERS
    if names >= {"startutc", "endutc", "price", "currency", "unit"}:
        return OWN
    return ENTSOE_EXPORT if header[start.position].upper().startswith("MTU") else PLAIN


def _listed(names: Sequence[str]) -> str:
    return ", ".join(quoted(name) for name in names[:20] if name)
