"""`prices`: getting prices into a stream, and looking at them."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, print_json, print_table, say, warn
from ecogrid.cli.operators import price_export
from ecogrid.cli.operators import price_files as files
from ecogrid.cli.options import (
    NEGATIVE_NUMBERS,
    FromOption,
    PriceUnitOption,
    ReasonOption,
    StreamOption,
    UntilOption,
    open_market,
    read_times,
    refuse_unknown_options,
)
from ecogrid.errors import EcoGridError, InputError
from ecogrid.model.prices import Layer, format_value, parse_currency, parse_unit, price_at

if TYPE_CHECKING:
    from ecogrid.market.prices.layers import PriceChange
    from ecogrid.sources.series import PriceSeries

app = typer.Typer(help="Read, import, fetch, set and show prices.", no_args_is_help=True)
app.command()(files.read)
app.command()(price_export.export)

LayerOption = Annotated[
    Layer, typer.Option(help="For each slot, realtime wins over forecast, and that over day-ahead.")
]


@app.command("import")
def import_file(
    ctx: typer.Context,
    file: files.PriceFileArgument,
    stream: StreamOption,
    layer: LayerOption = Layer.DAY_AHEAD,
    area: files.AreaOption = None,
    currency: files.CurrencyOption = None,
    timezone: files.TimezoneOption = None,
    rate: files.RateOption = None,
    file_currency: files.FileCurrencyOption = None,
    unit: files.UnitOption = None,
    time_column: files.TimeColumnOption = None,
    end_column: files.EndColumnOption = None,
    price_column: files.PriceColumnOption = None,
    sheet: files.SheetOption = None,
    resolution: files.ResolutionOption = None,
    date_order: files.DateOrderOption = None,
    decimal: files.DecimalOption = None,
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Put a file's prices on a stream, in the market's area and currency."""
    from ecogrid.cli.progress import progress_bar
    from ecogrid.sources.areas import matching
    from ecogrid.sources.prices.files import PriceOptions, read_price_file

    market = open_market(ctx)
    settings = market.settings.market
    market.streams.catalogue().find_active(stream)
    if currency is not None and parse_currency(currency) != settings.currency:
        file_currency = file_currency or currency
    options = PriceOptions(
        area=area,
        currency=settings.currency,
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
        default_area=settings.area,
        default_timezone=settings.timezone,
    )
    with progress_bar(f"Reading {file.name}") as progress:
        series = read_price_file(file, options, progress)
    if not series.prices:
        found = " ".join([files.describe(series, settings.zone), *series.warnings])
        raise InputError(f"{found} Nothing was imported.")
    if series.area and area is None and not matching([series.area], settings.area):
        raise InputError(
            f"The file's prices are for {series.area}, but the market's area is {settings.area}. "
            f"To import them all the same, give --area {series.area}."
        )
    with progress_bar(f"Storing {count(len(series.prices), 'price')}"):
        change = market.prices.put(stream, series.prices, layer, reason=reason or file.name)
    result = _report(series, [stream], [change], layer, settings.zone, as_json)
    if change.end <= market.clock.now():
        warn("All of these prices are in the past, so none will be published.")
    if as_json:
        print_json(result)


@app.command()
def fetch(
    ctx: typer.Context,
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="One stream; by default all with a feed.")
    ] = None,
    since: FromOption = None,
    until: UntilOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fetch day-ahead prices once, as `serve` does by itself: what is missing, up to tomorrow."""
    from ecogrid.cli.progress import progress_bar

    market = open_market(ctx)
    zone, span = market.settings.market.zone, read_times(market, since, until)
    results, failures = [], []
    # A feed that fails must cost neither the others nor the report of what they stored.
    for source, streams in market.feeds.wanted(stream).items():
        try:
            with progress_bar(f"Fetching {source.area} from {source.feed}"):
                got = market.feeds.fetch_source(source, streams, *span)
        except EcoGridError as error:
            failures.append(f"{', '.join(each.name for each in streams)}: {error}")
        else:
            layer = Layer.DAY_AHEAD
            results.append(_report(got.series, got.streams, got.changes, layer, zone, as_json))
    if as_json:
        print_json(results)
    if failures:
        raise EcoGridError("\n".join(failures))


@app.command("set", context_settings=NEGATIVE_NUMBERS)
def set_price(
    ctx: typer.Context,
    price: Annotated[str, typer.Argument(metavar="PRICE", help="It may be zero or negative.")],
    stream: StreamOption,
    since: FromOption = None,
    until: UntilOption = None,
    layer: LayerOption = Layer.REALTIME,
    unit: PriceUnitOption = "MWh",
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Set one price for a span of slots: by default, for the first slot that is not yet final."""
    refuse_unknown_options(price)
    market = open_market(ctx)
    settings = market.settings.market
    start, end = read_times(market, since, until)
    change = market.prices.set(
        stream, price, start=start, end=end, layer=layer, unit=unit, reason=reason
    )
    if as_json:
        print_json(change)
    else:
        say(
            f"Set the {layer} price of {stream} to {price} {settings.currency}/{parse_unit(unit)} "
            f"from {local_time(change.start, settings.zone)} "
            f"until {local_time(change.end, settings.zone)}."
        )
    _warn_of_finals(stream, change)


@app.command()
def show(
    ctx: typer.Context,
    stream: StreamOption,
    since: FromOption = None,
    until: UntilOption = None,
    unit: Annotated[str, typer.Option(help="Show prices per MWh or kWh.")] = "MWh",
    as_json: JsonOption = False,
) -> None:
    """Show the prices that apply, by default from now to the end of tomorrow."""
    market, unit = open_market(ctx), parse_unit(unit)
    settings, span = market.settings.market, read_times(market, since, until)
    prices = [price.per(unit) for price in market.prices.schedule(stream, *span)]
    if as_json:
        print_json(prices)
        return
    if not prices:
        say(f"The stream {stream} has no prices then. Import some with `ecogrid prices import`.")
        return
    sent = [final.price for final in market.prices.sent(stream, *span)]
    print_table(
        ("From", "Until", f"{settings.currency}/{unit}", "Layer", "Sent as final"),
        (
            (
                local_time(price.start, settings.zone),
                local_time(price.end, settings.zone),
                format_value(price.value),
                price.layer,
                _finality(price_at(sent, price.start), price_at(sent, price.end - settings.slot)),
            )
            for price in prices
        ),
    )


def _finality(first: object, last: object) -> str:
    return "yes" if first and last else "in part" if first or last else ""


def _report(
    series: "PriceSeries",
    streams: Sequence[str],
    changes: Sequence["PriceChange"],
    layer: Layer,
    zone: tzinfo,
    as_json: bool,
) -> dict[str, object]:
    """Say what was read and stored, unless JSON is wanted; and return it."""
    for warning in series.warnings:
        warn(warning)
    if not as_json:
        say(files.describe(series, zone))
    for stream, change in zip(streams, changes, strict=False):
        if not as_json and change.change is None:
            say(f"The {layer} layer of {stream} had these prices already.")
        elif not as_json:
            say(f"Stored them in the {layer} layer of {stream} (change {change.change}).")
        _warn_of_finals(stream, change)
    return {
        "format": series.format,
        "area": series.area,
        "currency": series.currency,
        "layer": layer,
        "prices": len(series.prices),
        "no_data": series.no_data,
        "warnings": series.warnings,
        "summary": series.summary(),
        "streams": dict(zip(streams, changes, strict=False)),
    }


def _warn_of_finals(stream: str, change: "PriceChange") -> None:
    if change.final_slots:
        slots = count(change.final_slots, "slot")
        warn(f"For {slots} of {stream}, another price has been sent as final, and it stays.")
