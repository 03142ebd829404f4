"""Which column of a table of readings holds what."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo

from ecogrid.errors import InputError
from ecogrid.model.times import find_zone
from ecogrid.sources.readings.labels import kind_of, unit_named_in
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.tables import words

_ID = "(numbers?|nummer|num|nr|no|id)"
_AA, _AE = "(å|aa?|.?)", "(æ|ae?|.?)"
_WHEN = "(interval|period|periode|reading|date|dato|timestamp|time|tidspunkt|tid|at)*"
_ZONE = r"(utc|gmt|cest|cet|dk|local|lokal|europe\w+|\d)*"
_ROLES = {
    "household": rf"(dso)?inst(all(ation)?s?)?{_ID}?|dso{_ID}|(household|husstand|lcl){_ID}?",
    "meter": rf"(meter(ing)?(point)?|m{_AA}le(r|punkts?)|gsrn|mpan|mrid|mp|ean){_ID}?",
    "id": rf"id|(customer|kunde|house|home|participant){_ID}?",
    "start": rf"{_WHEN}(start|from|fra|begin(ning)?){_WHEN}{_ZONE}",
    "end": rf"{_WHEN}(end(ing)?|to|til|until|slut|stop){_WHEN}{_ZONE}",
    "date": rf"(date|dato|day|dag){_ZONE}",
    "time": rf"(reading|date|dato)?(timestamp|time|tidspunkt|tid|tstp|ts|hour|klokken|kl){_ZONE}",
    "value_unit": "valueunit",
    "unit": rf"units?|uom|(m{_AA}le)?enhe[dt]",
    "quality": "(data|reading)?(quality|kvalitet)(code|flag)?",
    "estimated": "(is)?(estimated|estimeret)",
    "status": "status",
    "kind": rf"(business|meter(ing)?(point)?|m{_AA}lepunkts?|reading|energy)?type|m{_AA}lenavn"
    "|kind|(flow)?direction|retning|flow|channel",
    "measure": "measure",
    "resource": "resource",
    "value": rf"m{_AE}ngde|volume?|quantity|value|v{_AE}rdi|verdi|amount|(el|electricity)?"
    "(consumption|usage|forbru[gk]|energy|energi|load|import)",
}
_MONEY = re.compile(r"(?i)pri[cs]|cost|tarif|dkk|eur\b|nok|gbp|øre|co2|[€£$]|(/|per[ _]?)[km]wh")
_LENGTHS = {r"/hh|half.?hour": 1800, r"quarter.?hour|kvarter": 900, r"per.?hour|pr\.? time": 3600}


@dataclass(frozen=True, slots=True)
class Layout:
    """The positions of the columns, and what a known format says beyond its cells."""

    start: tuple[int, ...]
    """One column, or a date and a time of day. None of them if the file gives only ends."""
    end: tuple[int, ...]
    value: int
    labels: dict[str, int]
    """Those that tell one series from another, by their role."""
    qualities: dict[str, int]
    zone: tzinfo | None
    date_order: str | None
    decimal: str | None
    seconds: int | None

    @property
    def texts(self) -> list[int]:
        return sorted({*self.start, *self.end, *self.labels.values(), *self.qualities.values()})


def role_of(name: str) -> str | None:
    joined = "".join(words(re.sub(r"[(\[].*", "", name[:80])))
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, joined)), None)
    if role in (None, "value") and len(name) <= 80 and not _MONEY.search(name):
        return "value" if unit_named_in(name) else role
    return None if role == "value" else role


def header_score(cells: Sequence[str]) -> int:
    roles = {role_of(cell) for cell in cells if cell} - {None}
    return len(roles) if roles & {"start", "end", "date", "time"} and len(cells) > 1 else 0


def find_layout(header: Sequence[str], value_column: str | None) -> Layout:
    if not header:
        raise InputError(
            "No row names the columns of readings. Begin with one such as household,start,end,kWh."
        )
    roles: defaultdict[str | None, list[int]] = defaultdict(list)
    for position, name in enumerate(header):
        roles[role_of(name)].append(position)

    def one(*wanted: str) -> int | None:
        found = next((roles[role] for role in wanted if roles[role]), [])
        if len(found) > 1:
            names = " and ".join(quoted(header[position]) for position in found)
            raise InputError(f"The columns {names} may both be the {wanted[0]}. Remove one.")
        return found[0] if found else None

    start, end = _time_columns(header, roles)
    value = _value_column(header, roles["value"], value_column)
    labels = {role: one(role) for role in ("meter", "measure", "resource")}
    labels["household"] = (
        one("household") if labels["meter"] is not None else one("household", "id")
    )
    # In `export readings`, `unit` and `status` are those of the price.
    exported = bool(roles["value_unit"])
    labels["unit"] = one("value_unit", "unit")
    labels |= {f"kind {position}": position for position in roles["kind"]}
    qualities = {"estimated": one("estimated")}
    qualities["quality"] = one("quality") if exported else one("quality", "status")

    joined = " ".join("".join(words(name)) for name in header)
    eloverblik = re.search(rf"m{_AA}lepunkts?id fradato tildato m{_AE}ngde", joined)
    elhub = re.search(rf"fra til m{_AA}lenavn volum", joined)
    london = "lclid" in joined.split()
    zone = "Europe/Copenhagen" if eloverblik else "Europe/Oslo" if elhub else None
    lengths = (n for pattern, n in _LENGTHS.items() if re.search(pattern, header[value].lower()))
    return Layout(
        start,
        end,
        value,
        {role: position for role, position in labels.items() if position is not None},
        {role: position for role, position in qualities.items() if position is not None},
        UTC if london else find_zone(zone) if zone else None,
        "dmy" if eloverblik or elhub or london else None,
        "," if eloverblik or elhub else None,
        next(lengths, None),
    )


def _time_columns(
    header: Sequence[str], roles: defaultdict[str | None, list[int]]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    def joined(found: list[int]) -> tuple[int, ...]:
        """Of a time that is given twice the one in UTC, or else a date and its time of day."""
        in_utc = [p for p in found if "utc" in header[p].lower()]
        found = in_utc if len(in_utc) == 1 else found
        days = [p for p in found if {*words(header[p])} & {"date", "dato", "day", "dag"}]
        if len(found) == 2 and len(days) == 1:
            return days[0], next(p for p in found if p != days[0])
        if len(found) > 1:
            names = " and ".join(quoted(header[position]) for position in found)
            raise InputError(f"The columns {names} may both be the time. Rename one to 'start'.")
        return tuple(found)

    start, end = joined(roles["start"]), joined(roles["end"])
    day = roles["date"][:1]
    if not start and (roles["time"] or not end):
        start = joined(roles["time"]) or tuple(day)
    if not (start or end):
        raise InputError("No column holds the time. Head it 'start'.")
    start, end = (
        (*day, *each) if len(each) == 1 and day != [*each] else each for each in (start, end)
    )
    return start, end


def _value_column(header: Sequence[str], candidates: Sequence[int], named: str | None) -> int:
    wanted = (named or "").strip().casefold()
    if chosen := [p for p, name in enumerate(header) if wanted and name.casefold() == wanted]:
        return chosen[0]
    used = [p for p in candidates if kind_of(header[p]) == "consumption"]
    energies = [p for p in used if (unit := unit_named_in(header[p])) and not unit.is_power]
    if len(found := energies or used) == 1 and not wanted:
        return found[0]
    cause = (
        f"There is no column {named!r}"
        if wanted
        else f"{'Several columns may' if found else 'No column is known to'} hold the consumption"
    )
    names = ", ".join(quoted(name) for name in header[:20] if name)
    raise InputError(f"{cause}. Choose one of {names} with --value-column.")
