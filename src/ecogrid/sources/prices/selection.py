"""Which rows and column of a price table to read: one area, one auction, one currency."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency
from ecogrid.sources.areas import area_name
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import EXCHANGES, Layout, PriceColumn
from ecogrid.sources.prices.money import Money, read_money
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.numbers import is_blank
from ecogrid.sources.text.tables import at_line
from ecogrid.sources.text.workbooks import Row

_SEQUENCE = re.compile(r"(?:without sequence|n/[ae]|-)?|(?:sequence ?)*0*([0-9]+)", re.IGNORECASE)


def of_area(
    rows: list[Row], layout: Layout, options: PriceOptions
) -> tuple[str | None, list[Row], list[PriceColumn]]:
    if (position := layout.area) is None:
        area = options.choose_area({column.area for column in layout.prices if column.area})
        return area, rows, [column for column in layout.prices if column.area == area]
    lines = _first_lines(rows, position)
    names = {cell: area_name(cell) for cell in lines}
    if "" in lines and len(lines) > 1:
        raise InputError(f"Line {lines['']}: the row has no area, though others have. Add it.")
    area = options.choose_area(set(names.values()) - {""})
    chosen = [row for row in rows if area is None or names[row[1][position]] == area]
    return area, chosen, list(layout.prices)


def of_coupled_auction(rows: list[Row], position: int) -> list[Row]:
    """Sequence 1, or no sequence. The others are local auctions for the same hours."""
    wanted = set()
    for label, line in _first_lines(rows, position).items():
        if not (sequence := _SEQUENCE.fullmatch(" ".join(label.split()))):
            raise InputError(f"Line {line}: {quoted(label)} is not a sequence. Correct it.")
        if sequence[1] in (None, "1"):
            wanted.add(label)
    return [row for row in rows if row[1][position] in wanted]


def of_currency(
    rows: list[Row], columns: Sequence[PriceColumn], layout: Layout, options: PriceOptions
) -> tuple[str, list[Row], PriceColumn]:
    stated = {column.money.currency for column in columns if column.money.currency}
    labels = _currency_labels(rows, layout)
    if stated and not stated.issuperset(labels.values()):
        raise InputError(
            f"The header says {' and '.join(sorted(stated))}, but the currency column says "
            f"{' and '.join(sorted(set(labels.values())))}. Correct one of them."
        )
    currency = options.choose_currency(stated or set(labels.values()))
    if len(set(labels.values())) > 1:
        rows = [row for row in rows if _row_currency(row, labels, columns, layout) == currency]
    fitting = [column for column in columns if column.money.currency in (None, currency)]
    if len(fitting) > 1:
        names = ", ".join(quoted(column.name) for column in fitting[:20])
        raise InputError(
            f"Several columns may hold the price: {names}. Choose one with --price-column."
        )
    return currency, rows, fitting[0]


def _row_currency(
    row: Row, labels: dict[str, str], columns: Sequence[PriceColumn], layout: Layout
) -> str | None:
    line, cells = row
    named = {labels.get(cells[p]) for p in (layout.currency, layout.unit) if p is not None} - {None}
    if len(named) == 1:
        return named.pop()
    if all(is_blank(cells[column.position]) for column in columns):
        return None
    raise InputError(f"Line {line}: the price does not have one currency. Correct the row.")


def _first_lines(rows: Sequence[Row], position: int) -> dict[str, int]:
    """Each value in a column, with the line where it first stands."""
    return {cells[position]: line for line, cells in reversed(rows)}


def _currency_labels(rows: Sequence[Row], layout: Layout) -> dict[str, str]:
    """The currency that each spelling in the currency and unit columns stands for."""
    labels: dict[str, str] = {}
    for position in (layout.currency, layout.unit):
        if position is None:
            continue
        for cell, line in _first_lines(rows, position).items():
            try:
                if currency := read_money(cell).currency if not is_blank(cell) else None:
                    labels[cell] = currency
                elif position == layout.currency and not is_blank(cell):
                    labels[cell] = parse_currency(cell)
            except InputError as error:
                raise at_line(line, error) from None
    return labels


def column_money(rows: Sequence[Row], column: PriceColumn, layout: Layout, currency: str) -> Money:
    money = column.money
    if layout.unit is not None:
        cells = sorted({cells[layout.unit] for _, cells in rows} - {""})
        units = {read_money(cell) for cell in cells}
        if len(units) > 1 or any(not u.unit or money.unit not in (None, u.unit) for u in units):
            raise InputError(
                f"The prices do not have one known unit: {', '.join(map(quoted, cells[:5]))}. "
                "Give them all per MWh or all per kWh."
            )
        for unit in units:
            money = replace(money, unit=unit.unit) if money.family else unit
    if money.family and currency not in money.family:
        raise InputError(
            f"The column {quoted(column.name)} is not in {currency}, but in "
            f"{' or '.join(money.family)}. Say which with --currency or --file-currency."
        )
    if layout.format in EXCHANGES:
        return replace(money, unit=money.unit or "MWh")
    return replace(money, unit=money.unit or "kWh") if money.hundredths else money
