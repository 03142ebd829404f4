"""`prices`: getting prices into a stream, and looking at them."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import (
    JsonOption,
    count,
    local_time,
    note,
    print_json,
    print_table,
    say,
    warn,
)
from ecogrid.cli.operators import price_export
from ecogrid.cli.operators import price_files as files
from ecogrid.cli.options import (
    NEGATIVE_NUMBERS,
    DryRunOption,
    FromOption,
    PriceUnitOption,
    ReasonOption,
    StreamOption,
    UntilOption,
    open_market,
    read_times,
    refuse_unknown_options,
)
from ecogrid.cli.questions import Caution, YesOption
from ecogrid.errors import EcoGridError, InputError
from ecogrid.model.prices import Layer, format_value, parse_currency, parse_unit, price_at
from ecogrid.model.times import parse_time

if TYPE_CHECKING:
    from ecogrid.market.prices.layers import PriceChange
    from ecogrid.sources.series import PriceSeries

app = typer.Typer(help="Read, import, fetch, set, clear and show prices.", no_args_is_help=True)
app.command()(files.read)
app.command()(price_export.export)

_DRY_RUN = "Dry run, so nothing is changed. It would"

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
    dry_run: DryRunOption = False,
    yes: YesOption = False,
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
        currency_is_default=currency is None,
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
    put = partial(market.prices.put, stream, series.prices, layer, reason=reason or file.name)
    caution = _asked(put, dry_run, yes)
    with progress_bar(
        f"{'Checking' if dry_run else 'Storing'} {count(len(series.prices), 'price')}"
    ):
        change = put(dry_run=dry_run)
    result = _report(series, [stream], [change], layer, settings.zone, caution, dry_run, as_json)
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
    """Fetch once, as `serve` does by itself: day-ahead prices, charges and imbalance prices.

    By default it fetches what is missing, up to tomorrow. It waits where a rate limit asks it to.
    """
    from ecogrid.cli.progress import progress_bar
    from ecogrid.market.feeds.budget import Caller

    market = open_market(ctx)
    zone, span = market.settings.market.zone, read_times(market, since, until)
    feeds, caller = market.feeds, Caller(market.context, tell=note)
    needs = feeds.grid.needs(stream)
    sources = feeds.sources(stream) if needs.areas or needs.charges else feeds.wanted(stream)
    results: list[object] = []
    failures = []
    # A feed that fails must cost neither the others nor the report of what they stored.
    for source, streams in sources.items():
        try:
            with progress_bar(f"Fetching {source.area} from {source.feed}"):
                got = feeds.fetch_source(source, streams, *span, caller=caller)
        except EcoGridError as error:
            failures.append(f"{', '.join(each.name for each in streams)}: {error}")
        else:
            stored = got.series, got.streams, got.changes, Layer.DAY_AHEAD
            results.append(_report(*stored, zone, Caution(yes=True), False, as_json))
    for what, wanted, fetching in (
        ("charges", needs.charges, feeds.grid.fetch_charges),
        ("imbalance prices", needs.areas, feeds.grid.fetch_imbalances),
    ):
        try:
            updates = fetching(wanted, caller) if wanted else []
        except EcoGridError as error:
            failures.append(f"{what}: {error}")
            continue
        results += updates
        for each in updates:
            if not each.rows:
                warn(f"Energinet's {each.dataset} has no rows for {each.subject} now.")
            elif not as_json:
                news = "nothing new" if each.change is None else f"change {each.change}"
                say(
                    f"Read {count(each.rows, 'row')} of {each.dataset} for {each.subject} ({news})."
                )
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
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Set one price for a span of slots: by default, for the first slot that is not yet final."""
    refuse_unknown_options(price)
    market = open_market(ctx)
    settings = market.settings.market
    start, end = read_times(market, since, until)
    setting = partial(
        market.prices.set,
        stream,
        price,
        start=start,
        end=end,
        layer=layer,
        unit=unit,
        reason=reason,
    )
    caution = _asked(setting, dry_run, yes)
    change = setting(dry_run=dry_run)
    if as_json:
        print_json(change)
    else:
        did = f"{_DRY_RUN} set" if dry_run else "Set"
        say(
            f"{did} the {layer} price of {stream} to {price} "
            f"{settings.currency}/{parse_unit(unit)} {_span(change, settings.zone)}."
        )
    _warn(stream, change, caution)


@app.command()
def clear(
    ctx: typer.Context,
    stream: StreamOption,
    since: Annotated[str, typer.Option("--from", metavar="TIME", help="ISO 8601, now or +2h.")],
    until: Annotated[str, typer.Option(metavar="TIME", help="The end, which is not included.")],
    layer: LayerOption = Layer.REALTIME,
    reason: ReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Remove one layer's prices from a span, so that the layer below applies. Final prices stay."""
    market = open_market(ctx)
    zone, now = market.settings.market.zone, market.clock.now()
    start, end = (parse_time(text, zone, now) for text in (since, until))
    clearing = partial(market.prices.clear, stream, start, end, layer, reason=reason)
    caution = _asked(clearing, dry_run, yes)
    change = clearing(dry_run=dry_run)
    if as_json:
        print_json(change)
    elif change.changed_slots:
        did, slots = (
            f"{_DRY_RUN} clear" if dry_run else "Cleared",
            count(change.changed_slots, "slot"),
        )
        say(f"{did} {slots} in the {layer} layer of {stream}, {_span(change, zone)}.")
    else:
        say(f"The {layer} layer of {stream} has no prices {_span(change, zone)}. See --layer.")
    _warn(stream, change, caution)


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


def _asked(act: Callable[..., "PriceChange"], dry_run: bool, yes: bool) -> Caution:
    caution = Caution(yes or dry_run)
    if caution.asks:
        caution.warn_of(act(dry_run=True).warnings)
        caution.confirm()
    return caution


def _span(change: "PriceChange", zone: tzinfo) -> str:
    number = "" if change.change is None else f" (change {change.change})"
    return f"from {local_time(change.start, zone)} until {local_time(change.end, zone)}{number}"


def _report(
    series: "PriceSeries",
    streams: Sequence[str],
    changes: Sequence["PriceChange"],
    layer: Layer,
    zone: tzinfo,
    caution: Caution,
    dry_run: bool,
    as_json: bool,
) -> dict[str, object]:
    """Say what was read and stored, unless JSON is wanted; and return it."""
    for warning in series.warnings:
        warn(warning)
    if not as_json:
        say(files.describe(series, zone))
    for stream, change in zip(streams, changes, strict=False):
        if not as_json:
            _show_change(change, f"{layer} layer of {stream}", zone, dry_run)
        _warn(stream, change, caution)
    return {
        "format": series.format,
        "area": series.area,
        "currency": series.currency,
        "layer": layer,
        "dry_run": dry_run,
        "prices": len(series.prices),
        "no_data": series.no_data,
        "warnings": [*series.warnings, *(text for each in changes for text in each.warnings)],
        "summary": series.summary(),
        "streams": dict(zip(streams, changes, strict=False)),
    }


def _show_change(change: "PriceChange", where: str, zone: tzinfo, dry_run: bool) -> None:
    added, changed = count(change.added_slots, "slot"), count(change.changed_slots, "slot")
    if dry_run:
        say(f"{_DRY_RUN} add prices for {added}, and change those of {changed}, in the {where}.")
    elif change.change is None:
        say(f"The {where} had these prices already.")
    else:
        replaced = f" This changed the price of {changed}." if change.changed_slots else ""
        say(f"Stored them in the {where} (change {change.change}).{replaced}")
    if dry_run and change.edits:
        say("The first changes, per MWh:")
        print_table(
            ("From", "Until", "Is", "Would be"),
            (
                (
                    *(local_time(edge, zone) for edge in (edit.start, edit.end)),
                    *(None if v is None else format_value(v) for v in (edit.old, edit.new)),
                )
                for edit in change.edits
            ),
        )


def _warn(stream: str, change: "PriceChange", caution: Caution) -> None:
    caution.warn_of(change.warnings)
    if change.final_slots:
        slots = count(change.final_slots, "slot")
        warn(f"For {slots} of {stream}, another price has been sent as final, and it stays.")
