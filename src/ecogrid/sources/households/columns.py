"""Finds the households in a file: under an English or Danish header, or as a bare list."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.sources.households.install_numbers import refuse_metering_point
from ecogrid.sources.progress import Progress
from ecogrid.sources.text.content import quoted, read_bytes
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import Table, at_line, find_table, width, words

SHEET_IN_DESIGN = "`sheet` under [households] in the design"

_NUMBER = r"(numbers?|nummer|numre|num|nr|no|id)"
_QUALIFIER = (
    "valid|gyldig|gælder|effective|date|dato|time|tidspunkt|tid|at|utc|gmt|cest|cet|dk|local|"
    "ogmed|inclusive|incl|inkl|klokkeslæt|klokken|kl"
)
_CLOCK = re.compile("time|tid(spunkt)?|kl(okken|okkeslæt)?")
_INCLUSIVE = re.compile(r"ogmed|(?<!not)(?<!ikke)(?<!non)in[ck]l|through")
_WHEN = rf"({_QUALIFIER})*({{}})({_QUALIFIER}|\d)*"
_ROLES = {
    "install number": re.compile(rf"(dso)?inst(all(ation)?s?)?{_NUMBER}?|dso{_NUMBER}"),
    "household": re.compile(rf"(household|husstand|husholdning)(s|e|er)?{_NUMBER}?"),
    "number": re.compile(_NUMBER),
    "stream": re.compile(
        r"(new|ny|to|til)?(price|pris)?(stream|str(ø|oe?|.)?m|signal)(name|navn|id)?"
    ),
    "from": re.compile(_WHEN.format("from|fra|since|starts?|begins?|ikrafttrædelses?")),
    "to": re.compile(_WHEN.format("to|til|until|through|indtil|ends?|slut|stop|udløbs?|ophørs?")),
}
_NUMBER_ROLES = ("install number", "household", "number")
# What is meant as a number, however badly, and so must not be passed over as a title.
_NUMBER_LIKE = re.compile(
    r"""[='"`\xb4\u2018\u2019+-]*\d\S*|[\d\s.,;']+|\S?\d{3,}\S*|#\S*|.*\d{5}.*|(?i:n/?a|nan|null|inf(inity)?)"""
)
_HEADERLESS = ("install number", "stream", "from", "to")


def open_households(
    path: Path,
    sheet: str | None,
    progress: Progress | None,
    sheet_option: str = SHEET_IN_DESIGN,
) -> Table:
    """The table of households. One that has no header is given one."""
    table = find_table(read_bytes(Path(path)), _score, sheet, progress, sheet_option)
    return table if table.header else _with_header(table)


def number_column(header: Sequence[str]) -> int:
    return next(found for role in _NUMBER_ROLES if (found := column(header, role)) is not None)


def time_columns(header: Sequence[str], role: str) -> tuple[int | None, int | None]:
    """The column of a start or an end, and the one with its time of day, if that stands apart."""
    found = [position for position, name in enumerate(header) if _role(name) == role]
    days = [position for position in found if not _CLOCK.search(_joined(header[position]))]
    if len(found) == 2 and len(days) == 1:
        return days[0], next(position for position in found if position != days[0])
    if len(found) == len(days) == 1:
        beside = header[days[0] + 1 : days[0] + 2]
        if beside and _CLOCK.fullmatch(_joined(beside[0])):
            return days[0], days[0] + 1
    return column(header, role), None


def includes_last_day(name: str) -> bool:
    """Whether a column of ends is headed like `til og med` or `to (inclusive)`."""
    return bool(_INCLUSIVE.search("".join(words(name))))


def column(header: Sequence[str], role: str) -> int | None:
    found = [position for position, name in enumerate(header) if _role(name) == role]
    if len(found) > 1:
        names = " and ".join(quoted(header[position]) for position in found)
        raise InputError(f"The columns {names} may both be {role!r}. Rename or remove one.")
    return found[0] if found else None


def _joined(name: str) -> str:
    """Remarks in brackets, such as (optional) or (dd-mm-yyyy), are no part of the name."""
    return "".join(words(re.sub(r"[(\[].*", "", name[:80])))


def _role(name: str) -> str | None:
    joined = _joined(name)
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(joined)), None)


def _score(cells: Sequence[str]) -> int:
    roles = [_role(cell) for cell in cells if cell]
    named = "install number" in roles or "household" in roles
    # Beside a column that is not understood, "Nr" or "ID" may only be counting the rows.
    return len(set(roles) - {None}) if named or ("number" in roles and all(roles)) else 0


def _with_header(table: Table) -> Table:
    title: list[Row] = []
    for first in table.rows:
        text = next(cell for cell in first[1] if cell)
        if _NUMBER_LIKE.fullmatch(text) and not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            break
        title.append(first)
    else:
        raise _no_header(title[0] if title else None)
    line, cells = first
    table = replace(table, title=" ".join(cell for _, above in title for cell in above if cell))
    following = list(islice(table.rows, 1))
    if not following and (numbers := _numbers_on_one_line(cells)):
        return replace(table, header=_HEADERLESS[:1], rows=((line, [each]) for each in numbers))
    rows = chain([first], following, table.rows)
    if sum(map(bool, cells)) == 1:
        if any(sum(map(bool, cells)) > 1 for _, cells in title[-1:]):
            raise _no_header(title[-1])
        margin = width(cells) - 1
        header = ("",) * margin + _HEADERLESS[:1]
        return replace(table, header=header, rows=_one_number_each(rows, margin))
    if title or not re.match(r"[^\W\d_]", cells[1]) or width(cells) > len(_HEADERLESS):
        try:
            for cell in cells:
                refuse_metering_point(cell)
        except InputError as error:
            raise InputError(f"{_no_header(None)} {at_line(line, error)}") from None
        raise _no_header(title[-1] if title else first)
    return replace(table, header=_HEADERLESS, rows=rows)


def _numbers_on_one_line(cells: Sequence[str]) -> list[str]:
    """A list such as `77777, 77778`, where it cannot be one number with its digits in groups."""
    line = ";".join(cell for cell in cells if cell)
    numbers = re.split(r"[,;\s]+", line.strip(",; "))
    apart = all(len(number) > 3 for number in numbers) or not re.search(r"\d[, ]\d", line)
    return numbers if apart and all(number.isdigit() for number in numbers) else []


def _one_number_each(rows: Iterator[Row], position: int) -> Iterator[Row]:
    for line, cells in rows:
        if position < len(cells) and re.fullmatch(r"\d{1,3}(,\d{3})+", cells[position]):
            raise InputError(
                f"Line {line}: {quoted(cells[position])} is ambiguous: it may be one install "
                "number or several. Write one on each line, with digits alone."
            )
        yield line, cells


def _no_header(row: Row | None) -> InputError:
    shown = f" Line {row[0]} has {quoted(', '.join(row[1]))}." if row else ""
    return InputError(
        f"No column is headed 'install number' or 'installationsnummer'.{shown} "
        "Add that header, or give a bare list with one number on each line."
    )
