"""What the header of a price table says: which column holds what, in which zone and money."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

from ecogrid.errors import InputError
from ecogrid.sources.areas import area_name, area_of_column, known_place, lies_in, places_in
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.headers import listed
from ecogrid.sources.prices.money import Money, read_money, with_title
from ecogrid.sources.prices.roles import TIMES, header_score, role_of, roles_of
from ecogrid.sources.text.dates import looks_like_date, zone_named_in
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import words

ENERGINET_HOURS = "Energinet Elspotprices"
ENERGINET_QUARTERS = "Energinet DayAheadPrices"
ENTSOE_EXPORT = "ENTSO-E web export"
OWN = "ecogrid's own table"
PLAIN = "table of times and prices"
EXCHANGES = (ENERGINET_HOURS, ENERGINET_QUARTERS, ENTSOE_EXPORT)

_TITLE_ZONE = re.compile(
    r"(?i)\b(?:time ?zone|tidszone|(?:time(?:stamp)?s|tider|tidspunkter)(?: are| er)? in?)\W+(\S+)"
)
# In "the period ending 31 January" it is the file that ends.
_ENDING = re.compile(
    r"(?i)\b(?:(?:hour|interval)s?[ _-]ending|periods?[ _-]ending(?!.{0,16}\d)"
    r"|time(?:stamp)?s (?:mark|are|are at|refer to|denote|show) the end of \w+ "
    r"(?:hour|period|interval))"
)
_FEWEST_HOURS = 23
_HOUR = re.compile(r"[^\d]{0,9}\d")
_TIME_OF_DAY = re.compile(
    r"\d[T ]+(?:[Kk]l\.? ?)?(?!00?[:.]00|12:00(:00)? ?AM)\d\d?[-:.]\d|^1\d{9}"
)


@dataclass(frozen=True, slots=True)
class PriceColumn:
    position: int
    name: str
    area: str | None
    money: Money


@dataclass(frozen=True, slots=True)
class TimeColumn:
    position: int
    name: str
    zone: tzinfo | None


@dataclass(frozen=True, slots=True)
class Layout:
    format: str
    start: TimeColumn
    prices: tuple[PriceColumn, ...]
    end: TimeColumn | None = None
    date: int | None = None
    """A column of dates, beside columns that hold only the time of day."""
    ending: bool = False
    """Whether the one time of each row, in `start`, is when its price ends."""
    areas: tuple[int, ...] = ()
    currency: int | None = None
    unit: int | None = None
    sequence: int | None = None
    zone: int | None = None
    quarter: int | None = None
    """A column that counts the quarters of each row's hour, from 1 to 4."""


def read_layout(
    header: Sequence[str], title: str, head: Sequence[Row], options: PriceOptions
) -> Layout:
    """`head` is the first rows, which settle what the names leave open."""
    roles = roles_of(header, options)
    # A second header row can undo the first: "DK1" above "MWh" is a volume.
    if not header_score(options, header):
        raise InputError(
            f"The table has no columns of times and prices that are known: {listed(header)}. "
            "Name them with --time-column and --price-column."
        )
    cells = [[row[p] for _, row in head if p < len(row) and row[p]] for p in range(len(header))]

    def having(role: str) -> list[int]:
        return [position for position, found in enumerate(roles) if found == role]

    def only(role: str) -> int | None:
        if len(found := having(role)) > 1:
            names = listed([header[position] for position in found])
            raise InputError(f"Several columns may hold the {role}: {names}. Remove all but one.")
        return found[0] if found else None

    # Whatever they are called, dates with times of day need no column of hours beside them.
    timed = [p for p, column in enumerate(cells) if any(map(_TIME_OF_DAY.search, column))]
    dated = [p for p, column in enumerate(cells) if column and looks_like_date(column[0])]
    hours = [p for p, column in enumerate(cells) if column and _HOUR.match(column[0])]
    _drop_false_times(roles, cells, dated)
    if len(dated) == 1 and not timed:
        _find_numbering(roles, header, cells, dated[0])
    quarter = next((p for p in having("time") if _are_quarters(header[p], cells[p])), None)
    if quarter is not None and any(roles[p] in TIMES for p in hours if p not in (*dated, quarter)):
        roles[quarter] = None
    else:
        quarter = None
    # And dates without them do, if there is one.
    if not having("date") and any(roles[p] in TIMES for p in hours if p not in dated):
        for position in [
            p for p in dated if p not in timed and roles[p] in ("start", "time", None)
        ][:1]:
            roles[position] = "date"
    whole = [p for p in having("time") if p in timed] or [p for p in having("date") if p in timed]
    starts = having("start") or whole or having("time")
    ends = having("end")
    clocks = not set(ends) & set(dated)
    if ends and not starts and (clocks or not having("date") or set(ends) & set(timed)):
        start, ends, ending = _time_column(header, ends, "end"), [], True
    else:
        start = _time_column(header, starts or having("date"), "time")
        notes = [title, *(header[position] for position in having("price"))]
        ending = not ends and role_of(start.name) != "start" and any(map(_ENDING.search, notes))
        if ends and all(_ENDING.search(header[p]) and "".join(cells[p]).isdigit() for p in ends):
            ends = []  # The hours' numbers, beside their times.
    date = next((position for position in having("date") if position != start.position), None)
    if start.zone is None and date is not None and start.position not in timed:
        start = replace(start, zone=zone_named_in(header[date]))
    if start.zone is None and (named := _TITLE_ZONE.search(title)):
        start = replace(start, zone=zone_named_in(named[1]))
    places = [p for p, role in enumerate(roles) if not role and _are_places(cells[p])]
    return Layout(
        _format(header, start),
        start,
        _price_columns(header, having("price"), title, {"currency", "unit"} <= set(roles), options),
        _time_column(header, ends, "end") if ends else None,
        date,
        ending,
        tuple(having("area") or places[:1]),
        only("currency"),
        only("unit"),
        only("sequence"),
        only("time zone"),
        None if start.position in timed else quarter,
    )


def _drop_false_times(
    roles: list[str | None], cells: Sequence[Sequence[str]], dated: Sequence[int]
) -> None:
    """Beside dates, `Day` is a weekday or the day of the month, and `Repeated hour` a yes or no."""
    if any(roles[p] in TIMES for p in dated):
        for p in set(range(len(roles))) - set(dated):
            if roles[p] == "date" or (roles[p] == "time" and "".join(cells[p]).isalpha()):
                roles[p] = None


def _find_numbering(
    roles: list[str | None], header: Sequence[str], cells: Sequence[Sequence[str]], date: int
) -> None:
    """Where no column has times, one that numbers a whole day's rows does, whatever its name."""
    rows = cells[date].count(cells[date][0])
    if rows < _FEWEST_HOURS or any(role in TIMES for p, role in enumerate(roles) if p != date):
        return
    counts = [list(map(str, range(first, first + rows))) for first in (0, 1)]
    found = [p for p, name in enumerate(header) if name and list(cells[p][:rows]) in counts]
    if len(found) == 1 and not roles[found[0]]:
        roles[found[0]] = "time"


def _are_quarters(name: str, cells: Sequence[str]) -> bool:
    named = re.search(r"(?i)quarter|kvarter|viertel|interval", name)
    return bool(named) and {cell.lstrip("Qq") for cell in cells} == set("1234")


def _are_places(cells: Sequence[str]) -> bool:
    places = {cell for cell in set(cells) if known_place(cell) and places_in(cell)}
    return 2 * sum(cell in places for cell in cells) > len(cells)


def _time_column(header: Sequence[str], positions: Sequence[int], option: str) -> TimeColumn:
    """Of several columns with the same times, the one in UTC, which is never ambiguous."""
    columns = [TimeColumn(p, header[p], zone_named_in(header[p])) for p in positions]
    for preferred in (
        [column for column in columns if str(column.zone) == "UTC"],
        [column for column in columns if column.zone],
        columns,
    ):
        if len(preferred) == 1:
            return preferred[0]
    names = listed([header[position] for position in positions])
    raise InputError(
        f"Several columns may hold the {option}: {names}. Choose one with --{option}-column."
    )


def _price_columns(
    header: Sequence[str],
    positions: Sequence[int],
    title: str,
    rows_have_money: bool,
    options: PriceOptions,
) -> tuple[PriceColumn, ...]:
    # ENTSO-E's old export names its area in a last header cell that has no column under it.
    area = next((area_name(cell) for cell in header if cell.upper().startswith("BZN|")), None)
    areas = [area or area_of_column(header[position]) for position in positions]
    in_title = places_in(title, codes=False) or re.findall(r"BZN\|([\w-]+)", title)
    # A title that names the whole country leaves the zone open.
    wanted = area_name(options.area or options.default_area or "")
    if len(in_title) == 1 and not any(areas) and not lies_in(wanted, in_title[0]):
        areas = [area_name(in_title[0])] * len(areas)
    title = "" if rows_have_money else title
    return tuple(
        PriceColumn(p, header[p], its_area, with_title(read_money(header[p]), title))
        for p, its_area in zip(positions, areas, strict=True)
    )


def _format(header: Sequence[str], start: TimeColumn) -> str:
    names = {"".join(words(cell)) for cell in header}
    if names & {"spotpriceeur", "spotpricedkk"} and names & {"hourutc", "hourdk"}:
        return ENERGINET_HOURS
    if names & {"dayaheadpriceeur", "dayaheadpricedkk"} and names & {"timeutc", "timedk"}:
        return ENERGINET_QUARTERS
    if names >= {"startutc", "endutc", "price", "currency", "unit"}:
        return OWN
    return ENTSOE_EXPORT if header[start.position].upper().startswith("MTU") else PLAIN
