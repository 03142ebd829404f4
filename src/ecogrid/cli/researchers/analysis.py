"""`export` and `audit`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, note, print_json, say, warn
from ecogrid.cli.options import FromOption, UntilOption, open_market, read_times

if TYPE_CHECKING:
    from ecogrid.market.analysis.findings import AuditReport
    from ecogrid.market.market import Market
    from ecogrid.sources.progress import Progress

_PANEL, _PROOF = "For researchers", "Proof of what one household was told"
_PROBLEMS_SHOWN = 50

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


def register(app: typer.Typer) -> None:
    app.add_typer(export, name="export", rich_help_panel=_PANEL)
    app.command(rich_help_panel=_PANEL)(audit)


def report_export(rows: int, out: Path | None, as_json: bool) -> None:
    if not rows:
        warn("Nothing matches, so the table has no rows.")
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
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each household and slot: its stream, its arm and the price that was sent."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    with _progress("Exporting") if out else nullcontext() as progress:
        rows = market.export.slots(
            out,
            start=start,
            end=end,
            experiment=experiment,
            households=households or None,
            format=format,
            progress=progress,
        )
    report_export(rows, out, as_json)


@export.command()
def memberships(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    households: HouseholdsOption = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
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
    )
    report_export(rows, out, as_json)


@export.command()
def prices(
    ctx: typer.Context,
    out: OutOption = None,
    experiment: ExperimentOption = None,
    streams: Annotated[
        list[str] | None,
        typer.Option("--stream", metavar="NAME", help="Only this stream. Repeatable."),
    ] = None,
    since: FromOption = None,
    until: UntilOption = None,
    format: FormatOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each final price as it was sent, with its layer and the time of sending."""
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    rows = market.export.prices(
        out, start=start, end=end, experiment=experiment, streams=streams or None, format=format
    )
    report_export(rows, out, as_json)


@export.command()
def allocation(
    ctx: typer.Context,
    experiment: Annotated[str, typer.Option(metavar="NAME", help="The experiment.")],
    out: OutOption = None,
    format: FormatOption = None,
    as_json: ExportJsonOption = False,
) -> None:
    """A row for each household and period of an experiment: its arm and its stratum."""
    rows = open_market(ctx).export.allocation(out, experiment=experiment, format=format)
    report_export(rows, out, as_json)


def audit(
    ctx: typer.Context,
    since: FromOption = None,
    until: UntilOption = None,
    trust: Annotated[
        Path | None, typer.Option(metavar="PEM", help="Your own copy of the market's trust.pem.")
    ] = None,
    household: Annotated[
        str | None, typer.Option(metavar="NUMBER", help="The household.", rich_help_panel=_PROOF)
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The instant. Or else, now.", rich_help_panel=_PROOF),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new directory for it.", rich_help_panel=_PROOF),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Verify the archived signed messages again, and compare them with the store.

    It exits with 1 if anything differs. With --household and --out, it instead writes the signed
    messages that prove what that household was told.
    """
    if household is not None or at is not None or out is not None:
        if household is None or out is None or since or until or trust:
            raise typer.BadParameter("A proof takes --household, --out and optionally --at.")
        _prove(open_market(ctx), household, at, out, as_json)
        return
    market = open_market(ctx)
    start, end = read_times(market, since, until)
    with _progress("Verifying") as progress:
        report = market.audit(start=start, end=end, trust=trust, progress=progress)
    _show_audit(report, as_json)
    if not report.ok:
        raise typer.Exit(1)


def _prove(market: "Market", household: str, at: str | None, out: Path, as_json: bool) -> None:
    proof = market.prove(household, out, at=read_times(market, at)[0])
    if as_json:
        print_json(proof)
    else:
        say(str(proof))
        say(f"Wrote {count(len(proof.files), 'signed message')}. See {out / 'README.txt'}.")
    for doubt in proof.notes:
        warn(doubt)


def _show_audit(report: "AuditReport", as_json: bool) -> None:
    if as_json:
        print_json({"ok": report.ok, **asdict(report)})
        return
    say(f"Signed messages verified:             {report.messages:,}")
    say(f"Final prices that match them:         {report.final_prices:,}")
    say(f"Announcements compared with the log:  {report.announcements:,}")
    say(f"Timelines compared with the log:      {report.households:,}")
    for text in report.notes:
        say(f"Note: {text}")
    for text in report.problems[:_PROBLEMS_SHOWN]:
        say(f"Problem: {text}")
    if report.ok:
        say("No problems found.")
    else:
        more = " --json lists more." if report.problem_count > _PROBLEMS_SHOWN else ""
        say(f"The audit FAILED, with {count(report.problem_count, 'problem')}.{more}")


def _progress(label: str) -> AbstractContextManager["Progress"]:
    from ecogrid.cli.progress import progress_bar

    return progress_bar(label)
