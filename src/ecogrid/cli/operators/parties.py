"""`party`: who may log in to the broker and to HTTP."""

from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli.console import JsonOption, local_time, print_json, print_table, say, warn
from ecogrid.cli.options import ReasonOption, open_market
from ecogrid.model.membership import install_number

app = typer.Typer(help="Add, list and remove logins. No restart is needed.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The party's name, and its user name.")]


@app.command()
def add(
    ctx: typer.Context,
    name: Name,
    household: Annotated[
        str | None, typer.Option(metavar="NUMBER", help="It is a device of this household.")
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
    reason: ReasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add a party, by default an optimizer, and print its password once."""
    from ecogrid.market.keys import read_certificates

    market = open_market(ctx)
    credential = market.parties.add(
        name,
        household=None if household is None else install_number(household),
        dras=dras,
        operator=operator,
        certificate=read_certificates(certificate)[0] if certificate else None,
        reason=reason,
    )
    if not market.settings.broker.embedded:
        warn("This login is for HTTP only. The market's broker is external, and has its own.")
    if as_json:
        print_json(credential)
    else:
        say(f"User name: {credential.username}\nPassword:  {credential.password}")
        say("Only a hash of the password is kept, so it cannot be shown again.")


@app.command("list")
def list_parties(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """List the parties."""
    market = open_market(ctx)
    parties, zone = market.parties.list(), market.settings.market.zone
    if as_json:
        shown = ("name", "role", "household", "dras", "certificate_sha256", "created")
        print_json([{field: getattr(party, field) for field in shown} for party in parties])
    elif not parties:
        say("There are no parties yet. Add one with `ecogrid party add NAME`.")
    else:
        print_table(
            ("Party", "Role", "Household", "Certificate", "Added"),
            (
                (
                    party.name,
                    f"{party.role}, DRAS" if party.dras else party.role,
                    party.household,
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
