"""Which rows and column of a price table to read: one area, one auction, one currency."""

import re
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency
from ecogrid.sources.areas import TWO_AUCTIONS, area_name, known_place, narrowest
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import EXCHANGES, Layout, PriceColumn
from ecogrid.sources.prices.headers import listed
from ecogrid.sources.prices.money import Money, read_money
from ecogrid.sources.series import SECOND_AUCTION_USED
from ecogrid.sources.text.content import list_lines, quoted
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.numbers import is_blank
from ecogrid.sources.text.tables import at_line

NO_UNIT = "The file does not name its unit: give it with --unit, such as MWh, kWh or p/kWh."

_DIGIT = re.compile("[0-9]")
_SEQUENCE = re.compile(
    r"(?:without sequence|n/[ae]|-)?|(?:sequence ?)*0*([0-9]{1,9})", re.IGNORECASE
)


def of_area(
    rows: list[Row], layout: Layout, options: PriceOptions, warnings: list[str]
) -> tuple[str | None, list[Row], list[PriceColumn]]:
    if not layout.areas or not any(cells[p] for _, cells in rows for p in layout.areas):
        area = options.choose_area({column.area for column in layout.prices if column.area})
        return area, rows, [column for column in layout.prices if column.area == area]
    labels = list(map(itemgetter(*layout.areas, layout.areas[0]), map(itemgetter(1), rows)))
    names = {label: _row_area(label) for label in set(labels)}
    by_area: dict[str, list[Row]] = {name: [] for name in names.values()}
    for row, label in zip(rows, labels, strict=True):
        by_area[names[label]].append(row)
    if blank := by_area.get(""):
        raise InputError(f"Line {blank[0][0]}: the row has no area, though others have. Add it.")
    known = [name for name in by_area if known_place(name)]
    unknown = [name for name in by_area if name not in known] if known else []
    if len(known) == 1:
        _refuse_misspelled(known[0], unknown, by_area, layout)
    area = options.choose_area(by_area) or ""
    if area in known and unknown:
        _refuse_misspelled(area, unknown, by_area, layout)
        lines = list_lines((line for name in unknown for line, _ in by_area[name]), "line")
        warnings.append(f"Left out {lines}, whose area is not known: {listed(sorted(unknown))}.")
    return area, by_area[area], list(layout.prices)


def _row_area(cells: Sequence[str]) -> str:
    """What a row's cells of areas say together, such as `Denmark`, `DNK` and `DK2`."""
    places = (found for cell in cells for found in _places(cell))
    return "+".join(narrowest(places)) or area_name(next(filter(None, cells), ""))


def _places(cell: str) -> list[str]:
    if whole := known_place(cell):
        return [whole]
    # In `DK2 (Copenhagen)` the rest is a remark. In `DK2x` or `Denmark 3` it may be a slip.
    parts = re.split(r"\s*[(),]\s*|\s-\s", cell)
    return [place for part in parts if (place := known_place(part))]


def _refuse_misspelled(
    area: str, unknown: Sequence[str], by_area: dict[str, list[Row]], layout: Layout
) -> None:
    """Rows of an unknown area may be the wanted one's, if it has none of their times."""
    time = itemgetter(
        layout.start.position, layout.date if layout.date is not None else layout.start.position
    )
    times = {time(cells) for _, cells in by_area[area]} if unknown else set()
    for line, name in sorted((by_area[name][0][0], name) for name in unknown):
        if times.isdisjoint(time(cells) for _, cells in by_area[name]):
            raise InputError(
                f"Line {line}: {quoted(name)} is not a known area, and {area} has no other price "
                "for that time. Correct the area, or remove the row."
            )


def of_coupled_auction(
    rows: list[Row], layout: Layout, area: str | None, warnings: list[str]
) -> list[Row]:
    """Sequence 1, or no sequence. Where no local auction is held, a day's lowest with prices."""
    if (position := layout.sequence) is None:
        return rows
    numbers = {}
    for label, line in _first_lines(rows, position).items():
        if not (sequence := _SEQUENCE.fullmatch(" ".join(label.split()))):
            raise InputError(f"Line {line}: {quoted(label)} is not a sequence. Correct it.")
        numbers[label] = int(sequence[1] or 1)
    if area is None or area_name(area) in TWO_AUCTIONS or set(numbers.values()) == {1}:
        return [row for row in rows if numbers[row[1][position]] == 1]
    dated = layout.start.position if layout.date is None else layout.date
    days = [re.split(r"[T ](?=\d\d?[:.]\d\d(?![.]?\d{3}))", cells[dated])[0] for _, cells in rows]
    lowest: dict[str, int] = {}
    for day, (_, cells) in zip(days, rows, strict=True):
        if not all(is_blank(cells[column.position]) for column in layout.prices):
            number = numbers[cells[position]]
            lowest[day] = min(number, lowest.get(day, number))
    if set(lowest.values()) - {1}:
        warnings.append(SECOND_AUCTION_USED)
    pairs = zip(days, rows, strict=True)
    return [row for day, row in pairs if numbers[row[1][position]] == lowest.get(day, 1)]


def of_currency(
    rows: list[Row],
    columns: Sequence[PriceColumn],
    layout: Layout,
    options: PriceOptions,
    warnings: list[str],
) -> tuple[str, list[Row], PriceColumn]:
    filled = [c for c in columns if any(_DIGIT.search(cells[c.position]) for _, cells in rows)]
    offered = columns if options.currency or options.file_currency else filled or columns
    stated = {column.money.currency for column in offered if column.money.currency}
    labels = _currency_labels(rows, layout)
    if stated and not stated.issuperset(labels.values()):
        raise InputError(
            f"The header says {' and '.join(sorted(stated))}, but the currency column says "
            f"{' and '.join(sorted(set(labels.values())))}. Correct one of them."
        )
    stated = stated or set(labels.values())
    if not stated and len(filled) > 1:
        unnamed = not (options.currency or options.file_currency or options.money.currency)
        bare = layout.unit is None and not (options.unit or any(c.money.unit for c in filled))
        raise _several_prices(filled, currency=unnamed, unit=bare)
    currency = options.choose_currency(stated)
    warnings += options.assumptions(stated)
    if len(set(labels.values())) > 1:
        rows = [row for row in rows if _row_currency(row, labels, columns, layout) == currency]
    fitting = [column for column in columns if column.money.currency in (None, currency)]
    empty = [column for column in fitting if column not in filled]
    fitting = [column for column in fitting if column in filled] or fitting[:1]
    if len(fitting) > 1:
        raise _several_prices(fitting)
    if empty and fitting[0] in filled:
        names = listed([column.name for column in empty])
        warnings.append(f"Read {quoted(fitting[0].name)}, as there are no prices in {names}.")
    return currency, rows, fitting[0]


def _several_prices(
    columns: Sequence[PriceColumn], *, currency: bool = False, unit: bool = False
) -> InputError:
    return InputError(
        f"Several columns may hold the price: {listed([column.name for column in columns])}. "
        "Choose one with --price-column."
        + " The file does not name its currency: give it with --currency." * currency
        + f" {NO_UNIT}" * unit
    )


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


def column_money(
    rows: Sequence[Row], column: PriceColumn, layout: Layout, currency: str, told: Money
) -> Money:
    """`told` is what the operator says of the unit. It counts where the file names no money."""
    money = column.money
    if layout.unit is not None:
        cells = sorted({cells[layout.unit] for _, cells in rows} - {""})
        units = {read_money(cell) for cell in cells}
        vague = (u for u in units if not (u.unit or u.currency or u.family))
        if len(units) > 1 or any(vague) or len({money.unit, *(u.unit for u in units)} - {None}) > 1:
            raise InputError(
                f"The prices do not have one known unit: {', '.join(map(quoted, cells[:5]))}. "
                "Give them all per MWh or all per kWh."
            )
        for unit in units:
            money = replace(money if money.family else unit, unit=unit.unit or money.unit)
    if told.currency not in (None, currency):
        raise InputError(f"The prices are in {currency}, not {told.currency}. Leave out --unit.")
    if told.family and not (money.family or money.hundredths or (money.currency and money.unit)):
        money = replace(money, family=told.family, hundredths=told.hundredths)
    if money.family and currency not in money.family:
        raise InputError(
            f"The column {quoted(column.name)} is not in {currency}, but in "
            f"{' or '.join(money.family)}. Say which with --currency or --file-currency."
        )
    if layout.format in EXCHANGES:
        return replace(money, unit=money.unit or "MWh")
    return replace(money, unit=money.unit or told.unit or "kWh") if money.hundredths else money
