"""`prices read`, and the options and report that it shares with `prices import`."""

import sys
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, note, print_json, warn
from ecogrid.errors import InputError
from ecogrid.model.prices import Price, format_value
from ecogrid.model.times import EPOCH, format_utc, parse_duration
from ecogrid.sources.text.bulk import Memo, collector_paused

if TYPE_CHECKING:
    from ecogrid.sources.series import PriceSeries

_COLUMNS = ("start_utc", "end_utc", "price", "currency", "unit")
_TABLES = "Plain tables"
_GAPS_LISTED = 5
_ROWS_AT_ONCE = 4096


def _rate(text: str) -> Decimal:
    try:
        return Decimal(text.replace(",", "."))
    except InvalidOperation:
        raise typer.BadParameter(f"{text!r} is not a rate. Give one such as 7.46.") from None


def _resolution(text: str) -> timedelta:
    try:
        return parse_duration(text)
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


PriceFileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="A price file. Its format is recognised by content.")
]
AreaOption = Annotated[
    str | None, typer.Option("--area", help="The bidding zone, where the file has several.")
]
CurrencyOption = Annotated[
    str | None,
    typer.Option("--currency", help="The currency to read, or that of a file which names none."),
]
TimezoneOption = Annotated[
    str | None,
    typer.Option("--timezone", help="The zone of times that name none, such as Europe/Copenhagen."),
]
RateOption = Annotated[
    Decimal | None,
    typer.Option(
        "--rate",
        parser=_rate,
        metavar="NUMBER",
        help="Convert at this rate: 7.46 turns the file's EUR into DKK.",
    ),
]
FileCurrencyOption = Annotated[
    str | None,
    typer.Option("--file-currency", help="The currency that --rate converts from, if in doubt."),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit",
        help="MWh, kWh, or with a coin, as p/kWh, where the file names none.",
        rich_help_panel=_TABLES,
    ),
]
TimeColumnOption = Annotated[
    str | None,
    typer.Option("--time-column", help="The column of start times.", rich_help_panel=_TABLES),
]
EndColumnOption = Annotated[
    str | None,
    typer.Option("--end-column", help="The column of end times.", rich_help_panel=_TABLES),
]
PriceColumnOption = Annotated[
    str | None,
    typer.Option("--price-column", help="The column of prices.", rich_help_panel=_TABLES),
]
SheetOption = Annotated[
    str | None,
    typer.Option("--sheet", help="The workbook's sheet: name or number.", rich_help_panel=_TABLES),
]
ResolutionOption = Annotated[
    timedelta | None,
    typer.Option(
        "--resolution",
        parser=_resolution,
        metavar="LENGTH",
        help="How long each price lasts, such as 15m, where the rows do not show it.",
        rich_help_panel=_TABLES,
    ),
]
DateOrderOption = Annotated[
    str | None,
    typer.Option(
        "--date-order", help="dmy, mdy or ymd: how to read 03/04/27.", rich_help_panel=_TABLES
    ),
]
DecimalOption = Annotated[
    str | None,
    typer.Option(
        "--decimal", help="A point or a comma: how to read 1.234.", rich_help_panel=_TABLES
    ),
]


@collector_paused()
def read(
    file: PriceFileArgument,
    area: AreaOption = None,
    currency: CurrencyOption = None,
    timezone: TimezoneOption = None,
    rate: RateOption = None,
    file_currency: FileCurrencyOption = None,
    unit: UnitOption = None,
    time_column: TimeColumnOption = None,
    end_column: EndColumnOption = None,
    price_column: PriceColumnOption = None,
    sheet: SheetOption = None,
    resolution: ResolutionOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a file's prices as CSV, per MWh and in UTC. Needs no market."""
    from ecogrid.cli.progress import progress_bar
    from ecogrid.sources.prices.files import PriceOptions, read_price_file

    options = PriceOptions(
        area=area,
        currency=currency,
        timezone=timezone,
        rate=rate,
        file_currency=file_currency,
        unit=unit,
        time_column=time_column,
        end_column=end_column,
        price_column=price_column,
        sheet=sheet,
        resolution=resolution,
        date_order=date_order,
        decimal=decimal,
    )
    with progress_bar(f"Reading {file.name}") as progress:
        series = read_price_file(file, options, progress)
    if as_json:
        _print_as_json(series)
    else:
        sys.stdout.write(",".join(_COLUMNS) + "\n")
        sys.stdout.writelines(_lines(series.prices))
        sys.stdout.flush()
    for warning in series.warnings:
        warn(warning)
    if series.no_data or sys.stderr.isatty():
        note(describe(series, UTC))


def describe(series: "PriceSeries", zone: tzinfo) -> str:
    """What was read: span, resolution, gaps, lowest and highest price. Warnings are left out."""
    if (summary := series.summary()) is None:
        return f"No prices ({series.format}). {series.no_data}"

    def span(start: datetime, end: datetime) -> str:
        return f"{local_time(start, zone)} to {local_time(end, zone)}"

    def extreme(price: Price) -> str:
        amount = f"{format_value(price.value)} {price.currency}/{price.unit}"
        return f"{amount} at {local_time(price.start, zone)}"

    area = f" for {series.area}" if series.area else ""
    lengths = [f"{length.total_seconds() / 60:g}" for length in summary.resolutions]
    gaps = [span(*gap) for gap in summary.gaps]
    return "\n".join(
        [
            f"Read {count(len(series.prices), 'price')}{area} ({series.format}).",
            f"  Span:       {span(summary.start, summary.end)}",
            f"  Resolution: {_some(lengths)} minutes",
            f"  Gaps:       {_some(gaps) or 'none'}",
            f"  Lowest:     {extreme(summary.lowest)}",
            f"  Highest:    {extreme(summary.highest)}",
        ]
    )


def _some(items: list[str]) -> str:
    more = len(items) - _GAPS_LISTED
    return ", ".join(items[:_GAPS_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _cells(price: Price) -> tuple[str, ...]:
    start, end = format_utc(price.start), format_utc(price.end)
    return start, end, format_value(price.value), price.currency, price.unit


def _lines(prices: Sequence[Price]) -> Iterator[str]:
    """As `_cells` joined, but each day and time of day is spelled out only once."""
    days = Memo[int, str](lambda day: f"{(EPOCH + timedelta(day)).date()}T")
    clocks = Memo[int, str](lambda second: format_utc(EPOCH + timedelta(0, second))[11:])

    def spelled(instant: datetime) -> str:
        since = instant - EPOCH
        return (
            format_utc(instant) if since.microseconds else days[since.days] + clocks[since.seconds]
        )

    last, end = None, ""
    for first in range(0, len(prices), _ROWS_AT_ONCE):
        lines = []
        for price in prices[first : first + _ROWS_AT_ONCE]:
            start = end if price.start == last else spelled(price.start)
            last, end = price.end, spelled(price.end)
            lines.append(f"{start},{end},{price.value:f},{price.currency},{price.unit}\n")
        yield "".join(lines)


def _print_as_json(series: "PriceSeries") -> None:
    print_json(
        {
            "format": series.format,
            "area": series.area,
            "currency": series.currency,
            "no_data": series.no_data,
            "warnings": series.warnings,
            "prices": [dict(zip(_COLUMNS, _cells(price), strict=True)) for price in series.prices],
        }
    )
