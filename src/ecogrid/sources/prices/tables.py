"""Tables of prices: Energinet's, ENTSO-E's web exports, our own CSV and plain ones."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain, islice

from ecogrid.errors import InputError
from ecogrid.model.prices import format_value, parse_value
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import EXCHANGES, OWN, PriceColumn, read_layout
from ecogrid.sources.prices.crosstabs import with_a_row_for_each_price
from ecogrid.sources.prices.date_parts import with_whole_dates
from ecogrid.sources.prices.headers import with_whole_header
from ecogrid.sources.prices.money import Money
from ecogrid.sources.prices.rows import data_rows, lift_labels
from ecogrid.sources.prices.selection import (
    NO_UNIT,
    column_money,
    of_area,
    of_coupled_auction,
    of_currency,
)
from ecogrid.sources.prices.times import read_slots
from ecogrid.sources.progress import Progress, counted, stage
from ecogrid.sources.series import (
    EXACT,
    SECOND_AUCTION_ONLY,
    Interval,
    PriceSeries,
    Quote,
    build_series,
    no_prices,
)
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.numbers import PriceReader, is_blank
from ecogrid.sources.text.tables import Table, at_line

# Many times the exchanges' price cap. Beyond it, a spreadsheet has eaten the decimal mark.
_IMPLAUSIBLE = {"EUR": 100_000, "DKK": 750_000}
_MOST_PER_KWH = 50
"""On most days, even in pence or cents."""
_SAMPLE = 200


def read_price_table(
    table: Table,
    options: PriceOptions,
    progress: Progress | None = None,
    *,
    unit_needed: bool = False,
) -> PriceSeries:
    """With `unit_needed`, prices with no unit are refused, and not taken as per MWh.

    Naming both columns makes it a plain table, unless its prices are as small as those per kWh.
    """
    table, options = with_whole_header(*with_a_row_for_each_price(with_whole_dates(table), options))
    head = list(islice(table.rows, _SAMPLE))
    layout = read_layout(table.header, table.title, head, options)
    every_row, warnings = data_rows(replace(table, rows=chain(head, table.rows)), layout, options)
    if not every_row:
        return no_prices(layout.format, "The table has a header but no rows.", options)
    layout = lift_labels(every_row, layout)
    area, rows, columns = of_area(every_row, layout, options, warnings)
    rows = of_coupled_auction(rows, layout, area or options.area or options.default_area, warnings)
    if not rows:
        return no_prices(layout.format, SECOND_AUCTION_ONLY, options)
    offered = len(rows)
    currency, rows, column = of_currency(rows, columns, layout, options, warnings)
    if len(rows) < offered:
        warnings.append(f"Left out {offered - len(rows):,} of the rows, as not in {currency}.")
    money = column_money(rows, column, layout, currency, options.money)
    if column.position in table.hidden_columns:
        warnings.append(f"The column {quoted(column.name)} is read, though the sheet hides it.")
    slots = read_slots(rows, every_row, replace(layout, prices=(column,)), options, warnings)

    def values_of(column: PriceColumn, code: str, money: Money) -> list[Decimal | None]:
        reader = PriceReader(
            (cells[column.position] for _, cells in every_row),
            code,
            mark=options.decimal,
            separator=table.separator,
            usual="." if layout.format == OWN and table.separator in (",", None) else None,
        )
        values = _values(rows, column, reader, money, stage(progress, 50, 100))
        if layout.format in EXCHANGES:
            _check_plausible(rows, values, code)
        return values

    values, advice = values_of(column, currency, money), []
    if unit_needed and not (money.unit or options.unit):
        small = max(map(abs, filter(None, values)), default=0) < _MOST_PER_KWH
        if small or not (options.time_column and options.price_column):
            raise InputError(NO_UNIT)
    if options.currency == currency != "EUR" and any(value is None for value in values):
        euros = [other for other in columns if other.money == replace(column.money, currency="EUR")]
        if len(euros) == 1 and options.rate:
            warnings += _fill(values, values_of(euros[0], "EUR", money), options.rate, currency)
        elif len(euros) == 1 and any(
            value is None and not is_blank(cells[euros[0].position])
            for value, (_, cells) in zip(values, rows, strict=True)
        ):
            advice = ["Some slots have a price in EUR alone. To convert those, give --rate."]
    series = build_series(
        _quotes(rows, slots, values),
        options,
        format=layout.format,
        currency=currency,
        unit=money.unit,
        area=area,
        warnings=warnings,
        in_coins=money.hundredths,
    )
    return replace(series, warnings=(*series.warnings, *advice))


def _values(
    rows: Sequence[Row],
    column: PriceColumn,
    reader: PriceReader,
    money: Money,
    progress: Progress | None,
) -> list[Decimal | None]:
    values = []
    for line, cells in counted(rows, len(rows), progress):
        try:
            value = reader.read(cells[column.position])
        except InputError as error:
            raise at_line(line, error) from None
        values.append(value.scaleb(-2, EXACT) if money.hundredths and value else value)
    return values


def _fill(
    values: list[Decimal | None], euros: Sequence[Decimal | None], rate: Decimal, currency: str
) -> list[str]:
    """Energinet leaves its DKK column empty on days with no official exchange rate."""
    filled = 0
    for index, euro in enumerate(euros):
        if values[index] is None and euro is not None:
            values[index] = parse_value(EXACT.multiply(euro, rate))
            filled += 1
    note = f"Converted {filled:,} from EUR at {format_value(rate)}, for want of {currency} prices."
    return [note] if filled else []


def _check_plausible(rows: Sequence[Row], values: Sequence[Decimal | None], currency: str) -> None:
    limit = _IMPLAUSIBLE.get(currency)
    if limit and max(map(abs, filter(None, values)), default=0) >= limit:
        for (line, _), value in zip(rows, values, strict=True):
            if value is not None and abs(value) >= limit:
                raise InputError(
                    f"Line {line}: {value} {currency} is far beyond any exchange's price, so a "
                    "spreadsheet has probably dropped the decimal mark. Use the file as downloaded."
                )


def _quotes(
    rows: Sequence[Row], slots: Sequence[Interval | None], values: Sequence[Decimal | None]
) -> list[Quote]:
    quotes, new = [], Quote._make
    for (line, _), slot, value in zip(rows, slots, values, strict=True):
        if slot is not None:
            quotes.append(new((*slot, value, line)))
        elif value is not None:
            raise InputError(
                f"Line {line}: the row has a price for a time that does not exist, because the "
                "clocks go forward over it. Check the time zone, or remove the row."
            )
    return quotes
