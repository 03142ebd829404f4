"""`init`: making a market."""

import shlex
import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecogrid.cli.console import JsonOption, print_json, say

if TYPE_CHECKING:
    from ecogrid.market.directory import MarketDirectory
    from ecogrid.market.settings import Settings

_NETWORK = "Network"
_BROKER_PASSWORD = "ECOGRID_BROKER_PASSWORD"
_FOR_A_STANDBY = {"directory", "standby_of", "http_port", "as_json"}


def init(
    ctx: typer.Context,
    directory: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Where the market will live.")
    ] = None,
    area: Annotated[str, typer.Option(help="The bidding zone.")] = "DK2",
    currency: Annotated[str, typer.Option(help="The currency of every price.")] = "DKK",
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="The zone of the market's days.")
    ] = "Europe/Copenhagen",
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="Use this broker, not the embedded one.", rich_help_panel=_NETWORK
        ),
    ] = None,
    broker_user: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"The login on that broker. `serve` reads its password from ${_BROKER_PASSWORD}.",
            rich_help_panel=_NETWORK,
        ),
    ] = None,
    broker_port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The embedded broker's port: 1883, or 8883 with --host. 0 picks a free one.",
            rich_help_panel=_NETWORK,
        ),
    ] = None,
    http_port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The HTTP port: 8080, or 8443 with --host. 0 picks a free one.",
            rich_help_panel=_NETWORK,
        ),
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Serve other machines under this name or address, with TLS and logins.",
            rich_help_panel=_NETWORK,
        ),
    ] = None,
    store: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Keep the store on postgresql://USER@HOST/DATABASE."),
    ] = None,
    standby_of: Annotated[
        Path | None,
        typer.Option(metavar="MARKET", help="Make DIR a standby of the market in this directory."),
    ] = None,
    interop: Annotated[
        bool, typer.Option("--interop", help="Serve Energy Interoperation and OpenADR 2.0b.")
    ] = False,
    trust_ven_names: Annotated[
        bool,
        typer.Option(
            "--trust-ven-names",
            help="For trials on loopback: admit a VEN by its party's name alone.",
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Make a market: its settings, its keys, and trust.pem to hand to optimizers."""
    from ecogrid.market.keys import check_host
    from ecogrid.market.market import Market

    directory = directory or ctx.obj
    if standby_of is not None:
        _init_standby(ctx, directory, standby_of, http_port, as_json)
        return
    if host is not None:
        check_host(host)
    if broker is None and broker_user is not None:
        raise typer.BadParameter("--broker-user is for the broker that --broker names. Give both.")
    if broker is not None and broker_port is not None:
        raise typer.BadParameter(
            "--broker-port is the embedded broker's. Leave it out with --broker."
        )
    if trust_ven_names and (host or not interop):
        raise typer.BadParameter("--trust-ven-names needs --interop, and does not go with --host.")
    tables: dict[str, Any] = {
        "market": {"area": area, "currency": currency, "timezone": timezone},
        "broker": _embedded(host, broker_port)
        if broker is None
        else _external(broker, broker_user),
        "http": {"port": _port(http_port, 8443 if host else 8080), **_exposed(host)},
    }
    if store is not None:
        tables["store"] = {"url": store}
    if interop:
        tables["gateways"] = {"interop": {"enabled": True, "trust_ven_names": trust_ven_names}}
    with Market.create(directory, tables) as market:
        if host and broker:
            market.keys.issue_tls([host])
    files, settings = market.directory, market.settings
    if as_json:
        _print_made(files, settings)
        return
    say(f"Made a market for {settings.market.area} in {files.root}.")
    say(f"Optimizers need its broker, {settings.broker.url}, and {files.trust}.")
    if host and not broker:
        say(f"They also need {files.tls_ca}, and a login from `ecogrid party add`.")
    say("\nNext:")
    say(f"  export ECOGRID_DIR={shlex.quote(str(files.root))}")
    if broker_user:
        say(f"  export {_BROKER_PASSWORD}=...")
    say("  ecogrid stream add spot --flat 750")
    say("  ecogrid assign 77777 --to spot")
    say("  ecogrid serve")


def _init_standby(
    ctx: typer.Context, directory: Path, original: Path, http_port: int | None, as_json: bool
) -> None:
    from ecogrid.market.market import Market
    from ecogrid.market.setup.standby import create_standby

    for option in ctx.command.params:
        if option.name not in _FOR_A_STANDBY and ctx.params[option.name or ""] != option.default:
            raise typer.BadParameter(
                f"A standby has its market's settings. Leave {option.opts[0]} out."
            )
    with Market.open(original) as market:
        create_standby(market.context, directory, free_port() if http_port == 0 else http_port)
    with Market.open(directory) as standby:
        files = standby.directory
    if as_json:
        _print_made(files, standby.settings)
        return
    say(f"Made a standby in {files.root}. It holds the signing key, but no CA's key.")
    say("Move it to the other machine, and run `ecogrid serve` there with the same passwords.")
    say("After each `ecogrid keys rotate`, copy keys/signer.key to it.")


def _print_made(files: "MarketDirectory", settings: "Settings") -> None:
    from ecogrid.gateways.app import local_url

    print_json(
        {
            "market": settings.market.id,
            "directory": files.root,
            "trust": files.trust,
            "broker_url": settings.broker.url,
            "http_url": local_url(settings),
        }
    )


def _external(url: str, user: str | None) -> dict[str, Any]:
    login = {"username": user, "password_env": _BROKER_PASSWORD} if user else {}
    return {"embedded": False, "url": url, **login}


def _embedded(host: str | None, port: int | None) -> dict[str, Any]:
    port = _port(port, 8883 if host else 1883)
    if host is None:
        return {"port": port}
    name = f"[{host}]" if ":" in host else host
    return {**_exposed(host), "url": f"mqtts://{name}:{port}", "port": port}


def _exposed(host: str | None) -> dict[str, Any]:
    if host is None:
        return {}
    return {"listen": "::" if ":" in host else "0.0.0.0", "tls": True}


def _port(given: int | None, default: int) -> int:
    return default if given is None else given or free_port()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
