"""Tables with the hours or the days across the page, turned into a row for each price."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.roles import TIMES, role_of
from ecogrid.sources.text.dates import looks_like_date
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.numbers import is_blank
from ecogrid.sources.text.tables import Table, at_line

_LABEL = re.compile(
    r"(?i)(?P<word>[^\W\d]*(?: ending)?)[. ]*"
    r"(?P<time>\d{1,3}(?: ?[ab])?|\d\d?(?:[:.]\d\d){1,2}|[\d:.]{1,5} ?[-\N{EN DASH}] ?[\d:.]{1,5})"
    r"(?: ?(?:h|uhr))?(?P<money> ?[(\[].*)?"
)
_WORDS = {"": "Hour", "h": "Hour", "t": "Hour", "kl": "Hour", "q": "Quarter", "p": "Period"}
_FEWEST_HOURS = 4
_KEPT = ("area", "currency", "unit", "time zone", "sequence")


def crosstab_score(cells: Sequence[str]) -> int:
    return len(_hours_across(cells) or _days_across(cells))


def with_a_row_for_each_price(table: Table, options: PriceOptions) -> tuple[Table, PriceOptions]:
    header = table.header
    if hours := _hours_across(header):
        first = next(iter(hours.values()))
        labels = {position: label["time"] for position, label in hours.items()}
        word = first["word"].strip("_")
        clocks = [re.sub("^0", "", label)[:4] for label in labels.values()]
        ending = clocks[-1] in ("24:0", "24.0") or (clocks[-1] == "0:00" != clocks[0])
        name = "Hour ending" if ending else _WORDS.get(word.lower(), word)
        if not word and len(labels) > 25 and all(map(str.isdigit, clocks)):
            name = "Period"
        money = {label["money"] or "" for label in hours.values()}
        price = " ".join(["Price", *sorted(money)])
    elif labels := _days_across(header):
        name, price = "Date", "Price"
    else:
        return table, options
    head = list(islice(table.rows, 1))
    key = _key_column(header, labels, head, options)
    kept = [key, *(p for p, cell in enumerate(header) if role_of(cell) in _KEPT)]
    key_name = header[key] if role_of(header[key]) in TIMES else "Date" if hours else "Hour"
    rows = _melted(replace(table, rows=chain(head, table.rows)), kept, labels, by_row=bool(hours))
    names = [key_name, *(header[position] for position in kept[1:]), name, price]
    notes = [cell for p, cell in enumerate(header) if p not in labels and p not in kept[1:]]
    melted = replace(
        table, header=names, rows=rows, above=(), title=" ".join([table.title, *notes])
    )
    return melted, replace(options, time_column=None)


def _hours_across(cells: Sequence[str]) -> dict[int, re.Match[str]]:
    labels = {p: found for p, cell in enumerate(cells) if (found := _LABEL.fullmatch(cell))}
    labels = {p: label for p, label in labels.items() if _is_time_word(label["word"].strip("_"))}
    if len(labels) < _FEWEST_HOURS or 0 in labels or any(map(looks_like_date, cells)):
        return {}
    numbers = [int(re.split(r"\D", label["time"])[0]) for label in labels.values()]
    steps = {later - earlier for earlier, later in pairwise(numbers[:-1])}
    # Bare numbers may be prices, or what pandas calls columns that have no name.
    bare = all(label[0].isdigit() for label in labels.values())
    enough = len(labels) >= 23 or not bare
    return labels if enough and numbers[0] <= 1 and steps <= {0, 1} else {}


def _is_time_word(word: str) -> bool:
    return word.lower() in _WORDS or role_of(word) in ("time", "end")


def _days_across(cells: Sequence[str]) -> dict[int, str]:
    days = {p: cell for p, cell in enumerate(cells) if p and looks_like_date(cell)}
    timed = any(re.search(r"\d:\d", day.removesuffix("T00:00:00")) for day in days.values())
    if len(days) < 2 or timed or (cells[0] and role_of(cells[0]) not in ("time", "end")):
        return {}
    return days


def _key_column(
    header: Sequence[str], labels: dict[int, str], head: Sequence[Row], options: PriceOptions
) -> int:
    """The column that tells the rows apart: that of the dates, or that of the hours."""
    others = list(range(min(labels)))
    named = [p for p in others if header[p].casefold() == (options.time_column or "?").casefold()]
    dated = [p for p in others for _, cells in head if p < len(cells) and looks_like_date(cells[p])]
    return (named or dated or others)[0]


def _melted(
    table: Table, kept: Sequence[int], labels: dict[int, str], *, by_row: bool
) -> Iterator[Row]:
    rows = []
    for line, cells in table.rows:
        try:
            rows.append((line, table.fit(cells)))
        except InputError as error:
            raise at_line(line, error) from None
    if by_row:
        pairs = ((row, position) for row in rows for position in labels)
    else:
        # Below the hours come a day's lowest, highest and mean price.
        hours = [
            row
            for row in rows
            if re.match(r"\W*\w{0,8}\W*\d", row[1][kept[0]])
            and not re.search("(?i)peak", row[1][kept[0]])
        ]
        pairs = ((row, position) for position in labels for row in hours)
    for (line, cells), position in pairs:
        label = labels[position] if by_row else cells[kept[0]]
        # The second of autumn's two hours has a column all year round.
        if not (label[-1] in "bB" and is_blank(cells[position])):
            yield line, [*(cells[p] for p in kept), labels[position], cells[position]]
