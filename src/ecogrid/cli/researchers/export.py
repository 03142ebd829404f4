"""`export`: the tables for analysis."""

from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import count, note, print_json, warn
from ecogrid.cli.options import FromOption, UntilOption, open_market, read_times
from ecogrid.cli.progress import progress_bar

if TYPE_CHECKING:
    from ecogrid.market.analysis.pseudonyms import Pseudonyms

export = typer.Typer(help="Write tables for analysis, as CSV or Parquet.", no_args_is_help=True)


class Format(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"


def _table_needs_a_file(ctx: typer.Context, as_json: bool) -> bool:
    if as_json and ctx.params.get("out") is None:
        raise typer.BadParameter("It reports on a file. Name one with --out.")
    return as_json


OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="FILE", is_eager=True, help="FILE.csv or FILE.parquet. Or else, stdout."
    ),
]
FormatOption = Annotated[
    Format | None, typer.Option("--format", help="If the file's name does not say.")
]
ExportJsonOption = Annotated[
    bool,
    typer.Option("--json", callback=_table_needs_a_file, help="Print what was written as JSON."),
]
ExperimentOption = Annotated[
    str | None,
    typer.Option("--experiment", metavar="NAME", help="Only its households, streams and time."),
]
HouseholdsOption = Annotated[
    list[str] | None,
    typer.Option("--household", metavar="NUMBER", help="Only this household. Repeatable."),
]
StreamsOption = Annotated[
    list[str] | None,
    typer.Option("--stream", metavar="NAME", help="Only this stream. Repeatable."),
]
PseudonymizeOption = Annotated[
    Path | None,
    typer.Option(
        "--pseudonymize", metavar="KEYFILE", help="Replace install numbers by keyed hashes."
    ),
]


def pseudonyms(keyfile: Path | None) -> "Pseudonyms":
    from ecogrid.market.analysis.pseudonyms import MAKE_A_KEY, read_key

    if (found := read_key(keyfile)).is_weak:
        warn(f"The key is so short that it can be guessed, and the pseudonyms undone. {MAKE_A_KEY}")
    return found


def report_export(rows: int, out: Path | None, as_json: bool, hint: str = "") -> None:
    if not rows:
        warn(f"Nothing matches, so the table has no rows. {hint}".rstrip())
    if out is not None and as_json:
        print_json({"file": out, "rows": rows})
    elif out is not None:
        note(f"Wrote {count(rows, 'row')} to {out}.")


@export.command()
def slots(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    households: HouseholdsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    step: Annotated[
        str | None,
        typer.Option(
            "--step",
            metavar="LENGTH",
            help="A row for each step, such as 1h: time-weighted prices, the control arm's price, "
            "the allocated arm and the local time.",
        ),
    ] = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each household and slot: its stream, its arm and the price that was sent."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    with progress_bar("Exporting") if out else nullcontext() as progress:
        rows = market.export.slots(
            out,
            start=start,
            end=end,
            experiment=experiment,
            households=households or None,
            format=format,
            progress=progress,
            step=step,
            pseudonymize=pseudonyms(pseudonymize),
        )
    hint = "It has only slots that have begun. `export allocation` has an experiment's plan."
    report_export(rows, out, as_json, hint)


@export.command()
def memberships(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    households: HouseholdsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each time that a household follows a stream, past and planned."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    rows = market.export.memberships(
        out,
        start=start,
        end=end,
        experiment=experiment,
        households=households or None,
        format=format,
        pseudonymize=pseudonyms(pseudonymize),
    )
    report_export(rows, out, as_json)


@export.command()
def prices(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    streams: StreamsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each final price as it was sent, with its layer and the time of sending."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    rows = market.export.prices(
        out,
        start=start,
        end=end,
        experiment=experiment,
        streams=streams or None,
        format=format,
        pseudonymize=pseudonyms(pseudonymize),
    )
    report_export(rows, out, as_json)


@export.command()
def imbalances(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    streams: StreamsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each final price of a real-time stream: the imbalance price that it came from."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    rows = market.export.imbalances(
        out,
        start=start,
        end=end,
        experiment=experiment,
        streams=streams or None,
        format=format,
        pseudonymize=pseudonyms(pseudonymize),
    )
    report_export(rows, out, as_json)


@export.command()
def allocation(
    ctx: typer.Context,
    experiment: Annotated[str, typer.Option(metavar="NAME", help="The experiment.")],
    out: OutOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each household and period of an experiment: its arm and its stratum."""
    rows = open_market(ctx).export.allocation(
        out, experiment=experiment, format=format, pseudonymize=pseudonyms(pseudonymize)
    )
    report_export(rows, out, as_json)


@export.command()
def readings(
    ctx: typer.Context,
    out: OutOption = None,
    households: HouseholdsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each reading from a VEN, with the stream, arm and price at its start."""
    from ecogrid.gateways.interop.export import export_readings
    from ecogrid.gateways.interop.node import Node
    from ecogrid.model.membership import install_number

    node = Node.open(open_market(ctx))
    start, end = read_times(node.market, since, until)
    numbers = {*map(install_number, households)} if households else None
    with node.read() as call:
        rows = export_readings(call, out, start, end, numbers, format, pseudonyms(pseudonymize))
    report_export(rows, out, as_json)
