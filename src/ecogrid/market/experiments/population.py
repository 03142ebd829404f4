"""The households of a design, each with its stratum."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sqlalchemy import Connection, select

from ecogrid.errors import InputError
from ecogrid.market.experiments.allocation import Stratum
from ecogrid.market.experiments.design import Population
from ecogrid.market.store import tables
from ecogrid.sources.households.columns import number_column, open_households
from ecogrid.sources.households.files import read_roster

_METERING_POINT = re.compile(r"(?<![0-9])[0-9]{18}(?![0-9])")


@dataclass(frozen=True, slots=True)
class Roster:
    strata: tuple[str, ...]
    """The names of the columns."""
    households: dict[int, Stratum]
    warnings: tuple[str, ...] = ()


def from_file(path: Path, population: Population, *, by_flags: bool = False) -> Roster:
    """Unless the design names its strata, every column is one but those that name the home.

    `by_flags` says that the reader's choices come from the command line, and not from a design.
    """
    warnings: list[str] = []
    read = partial(read_roster, path, skip_hidden=population.skip_hidden, warn=warnings.append)
    if by_flags:
        read = partial(read, advice="give --skip-hidden", sheet_option="--sheet")
    try:
        strata = population.strata
        if strata is None:
            strata = _other_columns(path, population.sheet, warnings.append)
        rows = read(columns=strata, sheet=population.sheet)
    except InputError as error:
        raise InputError(f"The roster {path}: {error}") from None
    spellings = [_usual_spellings(row[i] for row in rows.values()) for i in range(len(strata))]
    usual = {
        row: tuple(column[cell] for column, cell in zip(spellings, row, strict=True))
        for row in set(rows.values())
    }
    return Roster(
        strata, {household: usual[row] for household, row in rows.items()}, tuple(warnings)
    )


def from_stream(db: Connection, stream: int, at: int) -> Roster:
    spans = tables.memberships.c
    members = select(spans.household).where(
        spans.stream == stream, spans.start <= at, spans.until > at
    )
    return Roster((), dict.fromkeys(db.scalars(members), ()))


def spelled_as(households: Mapping[int, Stratum], known: set[Stratum]) -> dict[int, Stratum]:
    """A later roster's strata, in the spellings that the experiment already has."""
    usual = {(n, value.casefold()): value for each in known for n, value in enumerate(each)}
    return {
        household: tuple(usual.get((n, value.casefold()), value) for n, value in enumerate(stratum))
        for household, stratum in households.items()
    }


def _other_columns(path: Path, sheet: str | None, warn: Callable[[str], None]) -> tuple[str, ...]:
    """Those that have a name and at least one value, and no metering point."""
    table = open_households(path, sheet, None)
    values = {each for _, cells in table.rows for each in enumerate(cells) if each[1]}
    filled = {position for position, _ in values} - {number_column(table.header)}
    points = {position for position, cell in values if _METERING_POINT.search(cell)}
    for position, name in enumerate(table.header):
        if name and position in filled & points:
            filled.remove(position)
            warn(f"The column {name!r} has metering points, so it is no stratum and is not stored.")
    return tuple(name for position, name in enumerate(table.header) if name and position in filled)


def _usual_spellings(cells: Iterable[str]) -> dict[str, str]:
    """`Heat pump` and `heat  pump` are one stratum, which goes by its commonest spelling."""
    counts = Counter(cells)
    usual: dict[str, str] = {}
    spellings = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        tidy = " ".join(unicodedata.normalize("NFC", cell).split())
        spellings[cell] = usual.setdefault(tidy.casefold(), tidy)
    return spellings
