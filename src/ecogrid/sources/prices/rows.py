"""The data rows of a price table, free of what people put around and into them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import Layout, PriceColumn
from ecogrid.sources.prices.money import is_money, is_unit, read_money
from ecogrid.sources.prices.roles import header_score
from ecogrid.sources.text.content import list_lines
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.numbers import is_blank
from ecogrid.sources.text.tables import Table, at_line, words

_FOOTER = re.compile(r"[^\W\d_]{3}")
_DIGIT = re.compile(r"\d")
_LABEL = re.compile(r"(?<=\d)\s*([^\d\s]\D*)$")


def data_rows(table: Table, layout: Layout, options: PriceOptions) -> tuple[list[Row], list[str]]:
    """The rows, each with all its cells, and a warning if notes or totals stood at the foot."""
    rows = list(table.rows)
    position = layout.start.position if layout.date is None else layout.date
    footer = []
    while len(rows) > 1 and _is_footer(rows[-1][1], position):
        footer.append(rows.pop()[0])
    _check_not_cut(rows, table, layout)
    for index, (line, cells) in enumerate(() if _are_regular(rows, table, position) else rows):
        # Energinet's two datasets, for one, have their EUR and DKK columns in opposite orders.
        timeless = position < len(cells) and not _DIGIT.search(cells[position])
        if timeless and cells[position] and header_score(options, cells):
            raise InputError(
                f"Line {line}: another table begins, with a header of its own. "
                "Read each table from its own file."
            )
        if len(cells) != len(table.header) or not table.header[-1]:
            try:
                rows[index] = (line, cells := table.fit(cells))
            except InputError as error:
                raise at_line(line, error) from None
        if index and layout.date is not None and not cells[position]:
            cells[position] = rows[index - 1][1][position]  # A date in cells that were merged.
    notes = []
    if footer:
        notes.append(f"From line {footer[-1]} on, the rows have no time and were left out.")
    if hidden := table.hidden_rows and table.hidden_rows.intersection(line for line, _ in rows):
        notes.append(
            f"The sheet hides or filters out {list_lines(hidden)}. Hidden rows are read too."
        )
    return rows, notes


def _are_regular(rows: Sequence[Row], table: Table, position: int) -> bool:
    """Whether every row has a cell for each column, and a time that begins with a digit."""
    records = list(map(itemgetter(1), rows))
    if set(map(len, records)) != {len(table.header)} or not table.header[-1]:
        return False
    times: list[str] = list(map(itemgetter(position), records))
    return min(times) >= "0" and max(times) < ":"


def _is_footer(cells: Sequence[str], position: int) -> bool:
    filled = [cell for cell in cells if cell]
    time = cells[position] if position < len(cells) else ""
    begins_with_word = _FOOTER.match(next((cell for cell in cells[: position + 1] if cell), ""))
    return bool(begins_with_word) and (len(filled) == 1 or not _DIGIT.search(time))


def _check_not_cut(rows: Sequence[Row], table: Table, layout: Layout) -> None:
    """A download that stops within a number leaves a last row that looks like a smaller price."""
    if table.separator and len(rows) > 1:
        line, cells = rows[-1]
        ends_in_price = any(column.position == len(cells) - 1 for column in layout.prices)
        if ends_in_price and all(len(other) > len(cells) for _, other in rows[:-1]):
            raise InputError(f"Line {line}: the last row is cut short. Download the file again.")


def lift_labels(rows: Sequence[Row], layout: Layout) -> Layout:
    """Move a label that follows the prices, as in `125,5 øre/kWh`, from the cells to the layout."""
    return replace(layout, prices=tuple(_lift_label(rows, column) for column in layout.prices))


def _lift_label(rows: Sequence[Row], column: PriceColumn) -> PriceColumn:
    position, stated = column.position, column.money
    first = next((cells[position] for _, cells in rows if not is_blank(cells[position])), "")
    label = found[1] if (found := _LABEL.search(first)) else ""
    if not (words(label) and all(is_money(word) or is_unit(word) for word in words(label))):
        return column
    money = read_money(f"({label})")
    clashes = (
        stated.unit and money.unit not in (None, stated.unit),
        stated.currency and stated.currency not in (money.currency, *money.family),
        stated.family and money.currency not in (None, *stated.family),
        (stated.currency or stated.family) and stated.hundredths != money.hundredths,
    )
    if any(clashes):
        return column
    for _, cells in rows:
        if cells[position].endswith(label):
            cells[position] = cells[position].removesuffix(label).rstrip()
    merged = replace(
        money,
        currency=stated.currency or money.currency,
        unit=stated.unit or money.unit,
        family=stated.family or money.family,
    )
    return replace(column, money=merged)
