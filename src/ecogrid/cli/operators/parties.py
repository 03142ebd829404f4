"""`party`: who may log in to the broker and to HTTP, and which households each may know of."""

from functools import partial
from pathlib import Path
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
from ecogrid.cli.options import DryRunOption, ReasonOption, open_market
from ecogrid.cli.questions import Caution, YesOption
from ecogrid.model.membership import install_number

if TYPE_CHECKING:
    from ecogrid.market.market import Market

app = typer.Typer(help="Logins, and their portfolios. No restart is needed.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The party's name, and its user name.")]
Sheet = Annotated[str | None, typer.Option("--sheet", help="The workbook's sheet.")]
SkipHidden = Annotated[
    bool, typer.Option("--skip-hidden", help="Leave out the workbook's hidden rows.")
]


@app.command()
def add(
    ctx: typer.Context,
    name: Name,
    portfolio: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="CSV or xlsx: the only households that it hears of."),
    ] = None,
    household: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER", help="It is a device of this household: a portfolio of one."
        ),
    ] = None,
    dras: Annotated[
        bool, typer.Option("--dras", help="Over SOAP, it gets levels instead of prices.")
    ] = False,
    operator: Annotated[
        bool, typer.Option("--operator", help="It may see the page and post prices.")
    ] = False,
    certificate: Annotated[
        Path | None, typer.Option(metavar="PEM", help="Over HTTPS, it may log in with this too.")
    ] = None,
    sheet: Sheet = None,
    skip_hidden: SkipHidden = False,
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add a party, by default an optimizer that reads everything, and print its password once."""
    from ecogrid.market.keys import read_certificates

    market = open_market(ctx)
    credential = market.parties.add(
        name,
        household=None if household is None else install_number(household),
        dras=dras,
        operator=operator,
        certificate=read_certificates(certificate)[0] if certificate else None,
        portfolio=None if portfolio is None else _read(portfolio, sheet, skip_hidden),
        reason=reason,
    )
    held = market.parties.portfolio(name)
    if household is not None and held is None:
        warn(
            "It has no portfolio, because the market has no room for more (max_portfolios). "
            "Its login works for prices and the gateways, and not for `Subscriber`."
        )
    if not market.settings.broker.embedded:
        warn("This login is for HTTP only. The market's broker is external, and has its own.")
    if as_json:
        print_json(credential)
    else:
        say(f"User name: {credential.username}\nPassword:  {credential.password}")
        say("Only a hash of the password is kept, so it cannot be shown again.")
        if held is not None:
            say(f"Its portfolio has {count(len(held), 'household')}. It reads with --party {name}.")


@app.command("portfolio")
def show_or_change_portfolio(
    ctx: typer.Context,
    name: Name,
    added: Annotated[
        list[str] | None,
        typer.Option("--add", metavar="NUMBER", help="Add a household. May be repeated."),
    ] = None,
    removed: Annotated[
        list[str] | None,
        typer.Option("--remove", metavar="NUMBER", help="Take one out. May be repeated."),
    ] = None,
    add_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Add the households of a CSV or xlsx.")
    ] = None,
    remove_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take out the households of a file.")
    ] = None,
    replace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Make it just the households of a file.")
    ] = None,
    sheet: Sheet = None,
    skip_hidden: SkipHidden = False,
    reason: ReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show the households that a party hears of, or change them."""
    edits = added or removed or add_file or remove_file
    if replace and edits:
        raise typer.BadParameter("Give --replace alone, or add and remove without it.")
    market = open_market(ctx)
    if not (edits or replace):
        _show_portfolio(market, name, as_json)
        return
    had_none, caution = market.parties.portfolio(name) is None, Caution(yes)
    change = partial(
        market.parties.change_portfolio,
        name,
        add=[*(added or ()), *_read(replace or add_file, sheet, skip_hidden)],
        remove=[*(removed or ()), *_read(remove_file, sheet, skip_hidden)],
        replace=replace is not None,
        reason=reason,
    )
    if had_none:
        change(dry_run=True)
        caution.warn(
            f"With a portfolio, {name} hears of no other household, and must use --party {name}. "
            "Only removing the party and adding it again takes that back."
        )
        if not dry_run:
            caution.confirm()
    outcome = change(dry_run=dry_run)
    if as_json:
        print_json(outcome)
        return
    say(
        f"{'Would add' if dry_run else 'Added'} {count(len(outcome.added), 'household')}, and "
        f"{'remove' if dry_run else 'removed'} {len(outcome.removed):,}. The portfolio of {name} "
        f"{'would have' if dry_run else 'has'} {outcome.size:,}."
    )


@app.command("list")
def list_parties(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """List the parties."""
    market = open_market(ctx)
    parties, zone = market.parties.list(), market.settings.market.zone
    if as_json:
        shown = ["name", "role", "household", "portfolio_size", "dras"]
        shown += ["certificate_sha256", "created"]
        print_json([{field: getattr(party, field) for field in shown} for party in parties])
    elif not parties:
        say("There are no parties yet. Add one with `ecogrid party add NAME`.")
    else:
        print_table(
            ("Party", "Role", "Household", "Portfolio", "Certificate", "Added"),
            (
                (
                    party.name,
                    f"{party.role}, DRAS" if party.dras else party.role,
                    party.household,
                    party.portfolio_size,
                    (party.certificate_sha256 or "")[:16],
                    local_time(party.created, zone),
                )
                for party in parties
            ),
        )


@app.command()
def remove(
    ctx: typer.Context, name: Name, reason: ReasonOption = None, as_json: JsonOption = False
) -> None:
    """Remove a party, and close its connections to the embedded broker."""
    market = open_market(ctx)
    market.parties.remove(name, reason=reason)
    if not market.settings.broker.embedded:
        warn("The market's broker is external. If the party has a login there, remove that too.")
    if as_json:
        print_json({"removed": name})
    else:
        say(f"Removed the party {name}.")


def _read(file: Path | None, sheet: str | None, skip_hidden: bool) -> list[int]:
    from ecogrid.sources.households.files import read_roster

    if file is None:
        return []
    roster = read_roster(
        file,
        sheet=sheet,
        skip_hidden=skip_hidden,
        warn=warn,
        advice="give --skip-hidden",
        sheet_option="--sheet",
    )
    return [*roster]


def _show_portfolio(market: "Market", name: str, as_json: bool) -> None:
    households = market.parties.portfolio(name)
    if as_json:
        print_json({"party": name, "households": households})
    elif households is None:
        sees_all = market.parties.roll().by_name[name].household is None
        say(f"{name} has no portfolio, so it reads {'every' if sees_all else 'no'} announcement.")
    else:
        note(f"The portfolio of {name} has {count(len(households), 'household')}.")
        print("household", *households, sep="\n")  # As a household file.
