"""`prices export`, which writes the formats of devices that poll."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli.console import count, local_time, note
from ecogrid.cli.options import FromOption, StreamOption, UntilOption, open_market, read_times
from ecogrid.errors import InputError
from ecogrid.model.prices import gaps
from ecogrid.model.times import ceil_time, floor_time


class Format(StrEnum):
    OPENADR = "openadr"
    JSON = "json"


def export(
    ctx: typer.Context,
    stream: StreamOption,
    since: FromOption = None,
    until: UntilOption = None,
    form: Annotated[
        Format, typer.Option("--format", help="OpenADR 1.0's drEventData, or energy price JSON.")
    ] = Format.OPENADR,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write to this file, not to stdout.")
    ] = None,
) -> None:
    """Write a stream's prices per kWh, by default from now to the end of tomorrow."""
    from ecogrid.market.directory import PUBLIC, write_file
    from ecogrid.sources.prices.dr_event import write_dr_event
    from ecogrid.wire.price_json import write_price_json

    market = open_market(ctx)
    settings, (start, end) = market.settings.market, read_times(market, since, until)
    start = start and floor_time(start, settings.slot)
    series = market.prices.schedule(stream, start, end and ceil_time(end, settings.slot))
    if not series:
        raise InputError(f"The stream {stream} has no prices then. Choose another span.")
    first, last = series[0].start, series[-1].end
    if missing := gaps(series, first, last):
        gap_start, gap_end = (local_time(edge, settings.zone) for edge in missing[0])
        raise InputError(
            f"The stream {stream} has no price from {gap_start} until {gap_end}, and neither "
            "format can say so. Export each side of the gap, with --from and --until."
        )
    if form is Format.OPENADR:
        document = write_dr_event(series, market.clock.now())
    else:
        document = (write_price_json(series, settings.currency, first) or b"") + b"\n"
    if out is None:
        print(document.decode(), end="")
    else:
        write_file(out, document, PUBLIC)
    note(
        f"Wrote {count(len(series), 'price')} in {settings.currency}/kWh, from "
        f"{local_time(first, settings.zone)} until {local_time(last, settings.zone)}."
    )
