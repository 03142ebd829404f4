"""One name for each column of a price table, however many rows its header has, if any."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice, takewhile, zip_longest

from ecogrid.errors import InputError
from ecogrid.sources.areas import places_in
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.money import is_money, is_unit
from ecogrid.sources.prices.roles import TIMES, header_score, role_of
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import looks_like_date, zone_named_in
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import Table, width, words

_HEAD_ROWS = 100
_MOST_HEADER_ROWS = 3
_UNNAMED = re.compile(r"(?i)|unnamed: ?\d+\w*|index|level_\d")
_NUMBER = re.compile(r"\W*\d[\d\W]*")
_CLOCK = re.compile(r"(?i)(kl\.? ?)?\d\d?(:\d\d.*|\s*[-\N{EN DASH}]\s*\d\d?)")


def with_whole_header(table: Table, options: PriceOptions) -> tuple[Table, PriceOptions]:
    """The options come back with each column that they name called as the new header calls it."""
    head = list(islice(table.rows, _HEAD_ROWS))
    if table.header:
        below = list(takewhile(lambda row: _is_label_row(row[1]), head[: _MOST_HEADER_ROWS - 1]))
        layers = [_upper_half(table), table.header, *(cells for _, cells in below)]
        head, title = head[len(below) :], table.title
    else:
        layers, title, head = _rows_above_data(table, head)
    columns = [
        list(dict.fromkeys(" ".join(cell.split()) for cell in cells if cell.strip(" -")))
        for cells in zip_longest(*layers, fillvalue="")
    ]
    header = _with_names([" ".join(parts) for parts in columns], head, bare=not table.header)
    options = replace(
        options,
        time_column=_renamed(options.time_column, header, columns),
        end_column=_renamed(options.end_column, header, columns),
        price_column=_renamed(options.price_column, header, columns),
    )
    if not table.header and not header_score(options, header):
        raise InputError(
            "The file is in no known price format, and no header names its times and prices. "
            f"Its columns are {listed(header)}. Name them with --time-column and --price-column."
        )
    return replace(table, header=header, title=title, rows=chain(head, table.rows)), options


def listed(names: Sequence[str]) -> str:
    return ", ".join(quoted(name) for name in names[:20] if name)


def _is_label_row(cells: Sequence[str]) -> bool:
    return not any(re.search(r"\d\d|^\W*\d", cell) for cell in cells)


def _upper_half(table: Table) -> list[str]:
    """The areas and money that stand above the prices' names, and the zone above the times'."""
    if width(table.above) < 2:
        return []
    above = [*table.above, *[""] * len(table.header)]
    upper = []
    for name, own, span in zip(table.header, above, _spanning(above), strict=False):
        if role_of(name) == "price":
            money = any(is_money(word) or is_unit(word) for word in words(span))
            upper.append(span if money or places_in(span) else "")
        elif role_of(name) in TIMES and _is_label_row([own]):
            zone = len(words(own)) <= 3 and zone_named_in(own)
            upper.append(own if zone or role_of(own) == "end" else "")
        else:
            upper.append("")
    return upper


def _spanning(cells: Sequence[str]) -> list[str]:
    """Saved as text, a merged name stands above the first of its columns alone."""
    spans = list(cells)
    for position in range(2, len(spans)):
        spans[position] = spans[position] or spans[position - 1]
    return spans


def _rows_above_data(table: Table, head: list[Row]) -> tuple[list[Sequence[str]], str, list[Row]]:
    """The header's rows, the title and the data, where no row has names that are known."""
    first = next((index for index, (_, cells) in enumerate(head) if _is_data(cells)), None)
    if first is None:
        begins = f" It begins {quoted((table.separator or ' ').join(head[0][1]))}." if head else ""
        raise InputError(
            f"The file is in no known price format, and no row has a date and a price.{begins} "
            "Write times like 2027-01-31 18:00."
        )
    above, size = [cells for _, cells in head[:first]], len(head[first][1])
    lowest = list(takewhile(lambda cells: width(cells) > 1, above[::-1][:_MOST_HEADER_ROWS]))
    if not lowest and len(above) > 1 and len(above[-1]) == size and role_of(above[-1][0]) in TIMES:
        # Below its columns' names, pandas gives the name of the index a row of its own.
        lowest = list(takewhile(lambda cells: len(cells) == size, above[::-1][:_MOST_HEADER_ROWS]))
    if any(_NUMBER.fullmatch(cell) and len(cell) > 2 for cells in lowest for cell in cells):
        lowest = lowest[:1]
    title = " ".join(cell for cells in above[: len(above) - len(lowest)] for cell in cells)
    if not lowest and any(_NUMBER.fullmatch(cell) for cells in above for cell in cells[1:]):
        raise InputError(f"Line {head[first][0]}: the rows above this one have no date. Add it.")
    layers: list[Sequence[str]] = [*map(_spanning, lowest[:0:-1]), *lowest[:1], [""] * size]
    return layers, f"{table.title} {title}", head[first:]


def _is_data(cells: Sequence[str]) -> bool:
    dated = [cell for cell in cells if looks_like_date(cell)]
    others = [cell for cell in cells if cell not in dated]
    return bool(dated) and (
        any(re.match(r"\W*\d", cell) for cell in others)
        or (len(cells) > 1 and cells[0] in dated and not any(map(words, others)))
    )


def _with_names(header: list[str], head: Sequence[Row], *, bare: bool) -> list[str]:
    """Name the columns of times that have no name, and make every name one of a kind."""
    names = list(header)
    cells = [[row[p] for _, row in head if p < len(row) and row[p]] for p in range(len(header))]
    dated = [bool(column) and looks_like_date(column[0]) for column in cells]
    has_dates = any(d and role_of(name) in TIMES for d, name in zip(dated, header, strict=True))
    for position, name in enumerate(header):
        if not (_UNNAMED.fullmatch(name) and cells[position]):
            continue
        if dated[position] and not has_dates:
            names[position] = "end" if "date" in names[:position] else "date"
        elif _CLOCK.fullmatch(cells[position][0]) and not {"time", "start"} & set(
            map(role_of, names)
        ):
            names[position] = "time"
    rest = [p for p, name in enumerate(names) if cells[p] and role_of(name) not in TIMES]
    if len(rest) == 2 and rest[0] == 0 and _UNNAMED.fullmatch(names[0]) and names[rest[1]] == "0":
        del rest[0]  # The rows' numbers.
    if bare and len(rest) == 1 and names[rest[0]] in ("", "0"):  # The name of a pandas Series.
        names[rest[0]] = "price"
    times = Counter(name.casefold() for name in names)
    for position, name in enumerate(names):
        if name and times[name.casefold()] > 1:
            names[position] = f"{name} (column {position + 1})"
        elif bare and not name and cells[position]:
            names[position] = f"column {position + 1}"
    return names


def _renamed(
    name: str | None, header: Sequence[str], columns: Sequence[Sequence[str]]
) -> str | None:
    """A column goes by its whole name, one row of it, what a message shows of it, or its number."""
    if name is None:
        return None
    wanted = " ".join(name.casefold().split())
    for spellings in (
        [[whole, quoted(whole)[1:-1]] for whole in header],
        columns,
        [[whole.rpartition(".")[2]] for whole in header],
        [[str(number)] for number, _ in enumerate(header, 1)],
    ):
        found = [p for p, each in enumerate(spellings) if wanted in map(str.casefold, each)]
        if len(found) == 1:
            return header[found[0]] or name
        if found:
            names = listed([header[position] for position in found])
            raise InputError(f"Several columns are called {name!r}. Choose one of {names}.")
    raise InputError(f"The table has no column {name!r}. It has {listed(header)}.")
