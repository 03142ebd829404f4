"""The researcher's commands: `assign`, `unassign` and `history`."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, print_json, print_table, say, warn
from ecogrid.cli.options import (
    DryRunOption,
    FromOption,
    ReasonOption,
    UntilOption,
    open_market,
    read_times,
    refuse_unknown_options,
)
from ecogrid.cli.questions import Caution, DisplaceOption, YesOption
from ecogrid.model.membership import Assignment, Membership, install_number

if TYPE_CHECKING:
    from ecogrid.market.households.assigning import Outcome
    from ecogrid.market.market import Market
    from ecogrid.sources.households.assignments import Assignments

_DISPLACED_SHOWN = 20
_OPEN_END = "further notice"
_FILES = "Files"

BackdateOption = Annotated[
    bool, typer.Option("--backdate", help="Allow a start in the past, for loading history.")
]


def assign(
    ctx: typer.Context,
    numbers: Annotated[
        list[str] | None, typer.Argument(metavar="NUMBER...", help="DSO install numbers.")
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="STREAM", help="The stream.")] = None,
    since: FromOption = None,
    until: UntilOption = None,
    file: Annotated[
        Path | None,
        typer.Option(
            help="CSV or xlsx with install numbers, and optionally stream, from and to. "
            "--to, --from and --until fill what a row leaves out.",
            rich_help_panel=_FILES,
        ),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(help="The workbook's sheet.", rich_help_panel=_FILES)
    ] = None,
    date_order: Annotated[
        str | None,
        typer.Option(help="dmy, mdy or ymd: how to read 03/04/27.", rich_help_panel=_FILES),
    ] = None,
    skip_hidden: Annotated[
        bool,
        typer.Option(
            "--skip-hidden",
            help="Leave out rows that the sheet hides or filters out.",
            rich_help_panel=_FILES,
        ),
    ] = False,
    reason: ReasonOption = None,
    backdate: BackdateOption = False,
    only_new: Annotated[
        bool, typer.Option("--only-new", help="Leave alone every household that has had a stream.")
    ] = False,
    displace: DisplaceOption = False,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put households on a stream, from now or --from.

    With --until it is a loan: afterwards each is back on what it would have had. Without, it
    replaces everything from the start on.
    """
    from ecogrid.cli.progress import progress_bar

    refuse_unknown_options(*numbers or ())
    if bool(numbers) == (file is not None):
        raise typer.BadParameter("Give either install numbers or --file.")
    if to is None and file is None:
        raise typer.BadParameter("Say which stream, with --to.")
    market = open_market(ctx)
    start, end = _span(market, since, until)
    wanted: list[Assignment] | Assignments
    if file is None:
        wanted = [Assignment(install_number(number), to, start, end) for number in numbers or ()]
    else:
        wanted = _read(market, file, to, start, end, sheet, date_order, skip_hidden, backdate)

    def act(dry_run: bool) -> "Outcome":
        how = {"backdate": backdate, "displace": displace, "only_new": only_new}
        with progress_bar(
            f"{'Checking' if dry_run else 'Storing'} {count(len(wanted), 'assignment')}"
        ):
            return market.apply(wanted, reason=reason, dry_run=dry_run, **how)

    caution = _asked(act, dry_run, yes)
    outcome = act(dry_run)
    what = f"to {to}{_when(market, start, end)}" if file is None else f"as {file.name} says"
    _report(market, outcome, "assign", what, caution, dry_run, as_json)
    if file is not None and not as_json and (dry_run or outcome.changed):
        say(f"New to the market: {count(outcome.new, 'household')}.")
        print_table(
            ("Stream", "Households"),
            ((stream or "no stream", f"{households:,}") for stream, households in outcome.streams),
        )


def unassign(
    ctx: typer.Context,
    numbers: Annotated[list[str], typer.Argument(metavar="NUMBER...", help="DSO install numbers.")],
    since: FromOption = None,
    until: UntilOption = None,
    reason: ReasonOption = None,
    backdate: BackdateOption = False,
    displace: DisplaceOption = False,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Put households on no stream, from now or --from."""
    refuse_unknown_options(*numbers)
    market = open_market(ctx)
    start, end = _span(market, since, until)
    act = partial(
        market.unassign,
        numbers,
        start=start,
        end=end,
        reason=reason,
        backdate=backdate,
        displace=displace,
    )
    caution, what = _asked(act, dry_run, yes), _when(market, start, end).strip()
    _report(market, act(dry_run=dry_run), "unassign", what, caution, dry_run, as_json)


def history(
    ctx: typer.Context,
    number: Annotated[str, typer.Argument(metavar="NUMBER", help="A DSO install number.")],
    as_json: JsonOption = False,
) -> None:
    """Show a household's timeline, and every change that was made to it."""
    refuse_unknown_options(number)
    market, household = open_market(ctx), install_number(number)
    timeline, entries = market.timeline(household), market.history(household)
    zone = market.settings.market.zone
    if as_json:
        print_json({"household": household, "timeline": [*map(_plain, timeline)], "log": entries})
        return
    if not entries:
        say(f"Household {household} has never been assigned.")
        return

    def span(start: datetime, end: datetime | None) -> tuple[str, str]:
        return local_time(start, zone), local_time(end, zone, otherwise=_OPEN_END)

    print_table(
        ("Stream", "From", "Until"), ((m.stream.name, *span(m.start, m.end)) for m in timeline)
    )
    say("")
    print_table(
        ("Change", "When", "Who", "To", "From", "Until", "Why"),
        (
            (
                entry.change.id,
                local_time(entry.change.at, zone),
                entry.change.who,
                entry.stream or "no stream",
                *span(entry.start, entry.end),
                entry.change.reason,
            )
            for entry in entries
        ),
    )


def _span(market: "Market", since: str | None, until: str | None) -> list[datetime | None]:
    """`now` is left to the transaction, since reading a large file takes a while."""
    return read_times(market, None if (since or "").strip().lower() == "now" else since, until)


def _read(
    market: "Market",
    file: Path,
    to: str | None,
    start: datetime | None,
    end: datetime | None,
    sheet: str | None,
    date_order: str | None,
    skip_hidden: bool,
    backdate: bool,
) -> "Assignments":
    from ecogrid.cli.progress import progress_bar
    from ecogrid.sources.households.files import read_assignments

    catalogue = market.streams.catalogue()
    if to is not None:
        catalogue.find_active(to)
    now = market.clock.now()
    warnings: list[str] = []
    with progress_bar(f"Reading {file.name}") as progress:
        rows = read_assignments(
            file,
            zone=market.settings.market.zone,
            now=now,
            default_stream=to,
            streams=[stream.name for stream in catalogue.active],
            sheet=sheet,
            date_order=date_order,
            warn=warnings.append,
            progress=progress,
            skip_hidden=skip_hidden,
            backdate=backdate,
        )
    for warning in warnings:
        warn(warning)
    return rows.filled(start, end, now)


def _when(market: "Market", start: datetime | None, end: datetime | None) -> str:
    zone = market.settings.market.zone
    since = local_time(start, zone, otherwise="now")
    return f" from {since} until {local_time(end, zone, otherwise=_OPEN_END)}"


def _asked(act: Callable[..., "Outcome"], dry_run: bool, yes: bool) -> Caution:
    caution = Caution(yes or dry_run)
    if caution.asks:
        outcome = act(dry_run=True)
        _warn_of_experiments(outcome, caution, dry_run=False)
        if displaced := outcome.displaced:
            caution.warn(
                f"This displaces {count(len(displaced), 'planned move')}, such as that of "
                f"{displaced[0].household} to {displaced[0].stream.name}. --dry-run lists them."
            )
        caution.confirm()
    return caution


def _warn_of_experiments(outcome: "Outcome", caution: Caution, dry_run: bool) -> None:
    moves = "would move" if dry_run else "moves"
    for name in outcome.interrupted:
        caution.warn(f"This {moves} households of the experiment {name} while it runs.")
    if outcome.interrupted:
        caution.warn(
            f"That takes {count(outcome.off_protocol, 'participant')} off protocol. To add late "
            "households, use `ecogrid assign --only-new` and `ecogrid experiment enrol`."
        )


def _report(
    market: "Market",
    outcome: "Outcome",
    verb: str,
    what: str,
    caution: Caution,
    dry_run: bool,
    as_json: bool,
) -> None:
    displaced = outcome.displaced
    _warn_of_experiments(outcome, caution, dry_run)
    if outcome.interrupted and outcome.change is not None:
        warn(f"To take this back, run `ecogrid undo {outcome.change}`.")
    if as_json:
        print_json(
            {
                "change": outcome.change,
                "dry_run": dry_run,
                "changed": outcome.changed,
                "unchanged": outcome.unchanged,
                "displaced": [*map(_plain, displaced)],
                "interrupted": outcome.interrupted,
                "off_protocol": outcome.off_protocol,
                "new": outcome.new,
                "streams": {name or "": households for name, households in outcome.streams},
            }
        )
        return
    households = count(outcome.changed, "household")
    if dry_run:
        say(f"Dry run, so nothing is changed. It would {verb} {households} {what}.")
    elif outcome.changed:
        say(f"{verb.capitalize()}ed {households} {what} (change {outcome.change}).")
    if outcome.unchanged:
        say(f"Nothing to change for {count(outcome.unchanged, 'household')}.")
    if outcome.change is not None and not outcome.changed:
        say(f"It is logged as change {outcome.change}, and holds if an earlier one is undone.")
    if displaced:
        zone = market.settings.market.zone
        moves = count(len(displaced), "planned move")
        say(f"This would displace {moves}:" if dry_run else f"This displaced {moves}:")
        print_table(
            ("Household", "Stream", "From"),
            (
                (move.household, move.stream.name, local_time(move.start, zone))
                for move in displaced[:_DISPLACED_SHOWN]
            ),
        )
        if len(displaced) > _DISPLACED_SHOWN:
            say(f"... and {len(displaced) - _DISPLACED_SHOWN:,} more, which --json lists.")


def _plain(membership: Membership) -> dict[str, object]:
    return {
        "household": membership.household,
        "stream": membership.stream.name,
        "start": membership.start,
        "end": membership.end,
    }
