"""`poll` and `dhcp`: finding a server of the well-known JSON, and asking it for prices."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecogrid.cli import connection
from ecogrid.cli.console import JsonOption, local_time, print_json, print_table, say
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.errors import InputError
from ecogrid.model.prices import format_value, price_at
from ecogrid.model.times import find_zone

if TYPE_CHECKING:
    from ecogrid.gateways.energy_price.client import PriceClient

DEFAULT_CODE = 224
_PANEL = "Connection"

dhcp = typer.Typer(help="Tell devices the price host by DHCP, and find it.", no_args_is_help=True)

UsernameOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The party to log in as.", rich_help_panel=_PANEL)
]
CaFileOption = Annotated[
    Path | None,
    typer.Option(
        metavar="PEM",
        help="The CA of the server's TLS certificate. The default is the system's.",
        rich_help_panel=_PANEL,
    ),
]
TimeoutOption = Annotated[
    float,
    typer.Option(metavar="SECONDS", help="How long to wait for an answer.", rich_help_panel=_PANEL),
]
CodeOption = Annotated[
    int, typer.Option(metavar="N", help="The DHCP option: a site-local one, from 224 to 254.")
]
LeaseOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--lease",
        metavar="FILE",
        help="A lease file of dhclient or systemd-networkd. The default is their usual ones.",
    ),
]


def poll(
    server: Annotated[
        str | None,
        typer.Argument(metavar="[URL]", help="A host or URL. By default, the DHCP lease names it."),
    ] = None,
    leases: LeaseOption = None,
    code: CodeOption = DEFAULT_CODE,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="For JSON that names none.")
    ] = None,
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="The zone that times are shown in.")
    ] = "Europe/Copenhagen",
    username: UsernameOption = None,
    password_file: connection.PasswordFileOption = None,
    ca_file: CaFileOption = None,
    cert_file: connection.CertFileOption = None,
    key_file: connection.KeyFileOption = None,
    timeout: TimeoutOption = connection.DEFAULT_TIMEOUT,
    as_json: JsonOption = False,
) -> None:
    """Ask a price server once, as a device would. Exits with 1 if the price now is unknown."""
    if server is not None and leases:
        raise typer.BadParameter("Give either a URL or --lease.")
    if server is None and (username or cert_file):
        raise typer.BadParameter("A login needs a URL: anyone on the network can answer DHCP.")
    zone = find_zone(timezone)
    client = open_client(
        _from_lease(code, leases) if server is None else server,
        username=username,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        currency=currency,
        timeout=timeout,
    )
    fetched, now = client.fetch(), SYSTEM_CLOCK.now()
    prices = [price.per("kWh") for price in (fetched.prices if fetched else ()) if price.end > now]
    current = price_at(prices, now)
    if as_json:
        print_json({"url": client.url, "price": current, "prices": prices})
    elif prices:
        unit = f"{prices[0].currency}/kWh"
        if current:
            say(f"{format_value(current.value)} {unit} now, from {client.url}\n")
        print_table(
            ("From", "Until", unit),
            (
                (local_time(p.start, zone), local_time(p.end, zone), format_value(p.value))
                for p in prices
            ),
        )
    if current is None:
        raise InputError(f"{client.url} has no price for now. Check the URL, or ask again later.")


@dhcp.command()
def dnsmasq(
    host: Annotated[
        str, typer.Argument(metavar="HOST", help="The price server: HOST, HOST:PORT or a URL.")
    ],
    code: CodeOption = DEFAULT_CODE,
) -> None:
    """Print the lines for dnsmasq's configuration that hand out the price host."""
    from ecogrid.gateways.energy_price.dhcp import dnsmasq_configuration

    print(dnsmasq_configuration(host, code), end="")


@dhcp.command()
def find(
    leases: LeaseOption = None, code: CodeOption = DEFAULT_CODE, as_json: JsonOption = False
) -> None:
    """Print the URL of the prices that this machine's DHCP lease names."""
    url = _from_lease(code, leases)
    if as_json:
        print_json({"url": url})
    else:
        say(url)


def open_client(
    address: str, *, username: str | None, password_file: Path | None, **options: Any
) -> "PriceClient":
    from ecogrid.gateways.energy_price.client import PriceClient

    password = connection.read_password(username, password_file)
    if username and password is None:
        raise InputError(f"--username needs --password-file, or ${connection.PASSWORD_VARIABLE}.")
    return PriceClient(address, login=(username, password or "") if username else None, **options)


def _from_lease(code: int, leases: list[Path] | None) -> str:
    from ecogrid.gateways.energy_price.dhcp import find_price_url

    return find_price_url(code, leases or [], SYSTEM_CLOCK.now())
