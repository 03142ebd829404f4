"""Whose readings they are. A metering point is text: as a number it would lose digits."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.sources.households.install_numbers import read_install_number
from ecogrid.sources.readings.columns import role_of
from ecogrid.sources.readings.findings import Findings
from ecogrid.sources.text.content import quoted, read_bytes, without_invisibles
from ecogrid.sources.text.numbers import Number
from ecogrid.sources.text.tables import at_line, find_table

_SCIENTIFIC = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+?[0-9]{1,2}")
_FLOATED = re.compile(r"[0-9]{16,}[.,]00?")
_GROUPED = re.compile(r"[0-9]+(\s[0-9]+)+|[1-9][0-9]{0,2}([.,])[0-9]{3}(\2[0-9]{3})+")
_AROUND = "'\"`\N{ACUTE ACCENT} \t\N{NO-BREAK SPACE}"


class Owners:
    """Names the household of each meter, by the file of meters if there is one."""

    def __init__(self, meters: Path | None, findings: Findings, *, numbered: bool) -> None:
        """If `numbered`, every household must be an install number."""
        self._meters = None if meters is None else read_meters(meters)
        self._findings, self._numbered = findings, numbered
        self._unmapped: set[str] = set()

    def find(self, household: str | None, meter: str | None) -> tuple[str, str] | None:
        """The household and its meter, from whichever of the two cells a row has."""
        own = None if household is None else read_id(household)
        point = read_id(meter) if meter or (own is None and meter is not None) else ""
        for name in (point, own):
            if self._meters and name in self._meters:
                return str(self._meters[name]), name
        if household is not None and (self._numbered or self._meters):
            with suppress(InputError):
                return str(read_install_number(household)), point
        name = point or own or ""
        if self._meters is not None:
            if name not in self._unmapped:
                self._unmapped.add(name)
                self._findings.add("unmapped", name)
            return None
        if self._numbered:
            raise InputError(
                f"{quoted(own or point)} names a meter, not an install number. Give --meters FILE, "
                "with the columns 'metering point' and 'install number'."
            )
        return own or point, point


def read_id(cell: str) -> str:
    text = without_invisibles(cell).removeprefix("=").strip(_AROUND)
    if not text:
        raise InputError("The row names no household or meter. Add it, or remove the row.")
    if text.isdecimal():
        text = unicodedata.normalize("NFKC", text)
    as_number = _SCIENTIFIC.fullmatch(text) or _FLOATED.fullmatch(text)
    if as_number or (isinstance(cell, Number) and len(text) > 15):
        raise InputError(
            f"{quoted(cell)} has lost digits: a metering point is too long to be kept as a number. "
            "Make the column text, and fill it in again from the original."
        )
    if _GROUPED.fullmatch(text):
        return re.sub(r"\D", "", text)
    return re.sub(r"^(-?[0-9]{1,15})[.,]00?$", r"\1", text)


def read_meters(path: Path) -> dict[str, int]:
    """The install number of each metering point."""
    try:
        table = find_table(read_bytes(path), lambda cells: 2 * bool(_columns(cells)), None, None)
        if not (columns := _columns(table.header)):
            raise InputError("It needs one column 'metering point' and one 'install number'.")
        found: dict[str, int] = {}
        for line, cells in table.rows:
            try:
                point, number = (table.fit(cells)[position] for position in columns)
                if not (point and number):
                    continue  # Its readings or its household are then reported as without a match.
                name, household = read_id(point), read_install_number(number)
                if found.setdefault(name, household) != household:
                    raise InputError(
                        f"{name} is the meter of both {found[name]} and {household}. Remove one, "
                        "or check whether a spreadsheet has rounded the metering points."
                    )
            except InputError as error:
                raise at_line(line, error) from None
        if not found:
            raise InputError("It lists no meter. Check that it was saved whole.")
    except InputError as error:
        raise InputError(f"The meters in {path}: {error}") from None
    return found


def _columns(header: Sequence[str]) -> tuple[int, int] | None:
    roles = ["meter" if name.lower() == "lclid" else role_of(name) for name in header]
    if "meter" not in roles:
        roles = ["meter" if role == "id" else role for role in roles]
    meters, households = (
        [p for p, r in enumerate(roles) if r == w] for w in ("meter", "household")
    )
    # A meter also has a serial number, and a household may also have a name.
    points = [p for p in meters if re.search("(?i)point|punkt|gsrn", header[p])] or meters
    numbers = [p for p in households if "inst" in header[p].lower()] or households
    return (points[0], numbers[0]) if len(points) == len(numbers) == 1 else None
