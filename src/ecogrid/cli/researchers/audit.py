"""`audit`, and its proof of what one household was told."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, print_json, say, warn
from ecogrid.cli.options import FromOption, UntilOption, open_market, read_times
from ecogrid.cli.progress import progress_bar

if TYPE_CHECKING:
    from ecogrid.market.analysis.findings import AuditReport
    from ecogrid.market.market import Market

_PROOF = "Proof of what one household was told"
_PROBLEMS_SHOWN = 50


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
    with progress_bar("Verifying") as progress:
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
