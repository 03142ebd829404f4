"""`relay`: the price server of one building, and its bridge to Home Assistant."""

import logging
import os
from contextlib import ExitStack
from dataclasses import replace
from datetime import tzinfo
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecogrid.cli import connection
from ecogrid.cli.devices import price_servers
from ecogrid.cli.logs import JsonLogsOption, errors_logged, start_logging
from ecogrid.cli.signals import stop_requests
from ecogrid.errors import InputError
from ecogrid.model.membership import install_number
from ecogrid.model.prices import convert_unit, parse_value
from ecogrid.model.signals import Rule, Tariff
from ecogrid.model.streams import DEFAULT_TOPIC_PREFIX
from ecogrid.model.times import find_zone
from ecogrid.transport.access import Access

if TYPE_CHECKING:
    from ecogrid.gateways.energy_price.upstreams import Upstream

_BROKER, _SERVER, _RULE = "From a broker", "From another price server", "The building's adjustment"
_HOME = "To Home Assistant"
_HOME_PASSWORD_VARIABLE = "ECOGRID_HOME_ASSISTANT_PASSWORD"

_log = logging.getLogger(__name__)


def _option(name: str, metavar: str, text: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, **more)


def relay(
    listen: Annotated[
        str, _option("--listen", "ADDRESS", "This machine's address on the local network.")
    ] = "127.0.0.1",
    port: Annotated[int, _option("--port", "N", "The port to serve.", min=1, max=65535)] = 8081,
    state_dir: Annotated[
        Path | None, _option("--state-dir", "DIR", "Keep what a restart should not forget.")
    ] = None,
    json_logs: JsonLogsOption = False,
    broker: Annotated[str | None, _option("--broker", "URL", "The market's.", _BROKER)] = None,
    trust: Annotated[Path | None, _option("--trust", "PEM", "Its trust.pem.", _BROKER)] = None,
    household: Annotated[
        str | None, _option("--household", "NUMBER", "Whose prices to serve.", _BROKER)
    ] = None,
    upstream: Annotated[
        str | None, _option("--upstream", "URL", "Its host, or the URL of its JSON.", _SERVER)
    ] = None,
    every: Annotated[float, _option("--every", "SECONDS", "How often to ask it.", _SERVER)] = 30,
    currency: Annotated[
        str | None, _option("--currency", "CODE", "For JSON that names none.", _SERVER)
    ] = None,
    scale: Annotated[str, _option("--scale", "FACTOR", "Multiply each price.", _RULE)] = "1",
    offset: Annotated[str, _option("--offset", "PRICE", "Then add this.", _RULE)] = "0",
    tariffs: Annotated[
        list[str] | None,
        _option("--tariff", "RULE", "Add by local hour: 'mon-fri 17-21=500'. Repeatable.", _RULE),
    ] = None,
    minimum: Annotated[str | None, _option("--min", "PRICE", "Never go below this.", _RULE)] = None,
    maximum: Annotated[str | None, _option("--max", "PRICE", "Never go above this.", _RULE)] = None,
    unit: Annotated[
        str, _option("--unit", "UNIT", "These prices are per MWh or kWh.", _RULE)
    ] = "MWh",
    timezone: Annotated[
        str, _option("--timezone", "ZONE", "The zone of tariffs' hours, and of today.", _RULE)
    ] = "Europe/Copenhagen",
    username: price_servers.UsernameOption = None,
    password_file: connection.PasswordFileOption = None,
    ca_file: price_servers.CaFileOption = None,
    cert_file: connection.CertFileOption = None,
    key_file: connection.KeyFileOption = None,
    crl: connection.CrlOption = None,
    market: connection.MarketOption = None,
    party: connection.PartyOption = None,
    maps: connection.MapOption = None,
    topic_prefix: connection.TopicPrefixOption = DEFAULT_TOPIC_PREFIX,
    timeout: price_servers.TimeoutOption = connection.DEFAULT_TIMEOUT,
    home_url: Annotated[
        str | None, _option("--home-assistant", "URL", "Its broker: mqtt://HOST.", _HOME)
    ] = None,
    home_username: Annotated[
        str | None, _option("--home-assistant-username", "NAME", "The login there.", _HOME)
    ] = None,
    home_password_file: Annotated[
        Path | None, _option("--home-assistant-password-file", "FILE", "Its password.", _HOME)
    ] = None,
    home_ca_file: Annotated[
        Path | None, _option("--home-assistant-ca-file", "PEM", "For mqtts://: its CA.", _HOME)
    ] = None,
    home_cert_file: Annotated[
        Path | None, _option("--home-assistant-cert-file", "PEM", "A client certificate.", _HOME)
    ] = None,
    home_key_file: Annotated[
        Path | None, _option("--home-assistant-key-file", "PEM", "The certificate's key.", _HOME)
    ] = None,
    home_prefix: Annotated[
        str, _option("--home-assistant-prefix", "TOPIC", "Its discovery prefix.", _HOME)
    ] = "homeassistant",
) -> None:
    """Serve one building's prices to its devices, Home Assistant, evcc and EMHASS."""
    from ecogrid.gateways.energy_price.upstreams import Polled, Subscribed
    from ecogrid.gateways.home.bridge import Bridge
    from ecogrid.gateways.home.broker import HomeBroker
    from ecogrid.gateways.home.sensor import Sensor

    if (broker is None) == (upstream is None):
        raise typer.BadParameter("Give either --broker or --upstream.")
    if upstream is not None and (trust or household or crl or market or party or maps):
        raise typer.BadParameter(
            "--trust, --household, --crl, --market, --party and --map go with --broker. Another "
            "server's JSON is not signed, and its login says whose prices it gives."
        )
    if broker is not None and (trust is None or household is None or currency):
        raise typer.BadParameter("--broker needs --trust and --household, and takes no --currency.")
    if not 0.1 <= every <= 86_400:
        raise typer.BadParameter("--every takes from 0.1 to 86400 seconds.")
    home_tls = home_ca_file, home_cert_file, home_key_file
    if home_url is None and (home_username or home_password_file or any(home_tls)):
        raise typer.BadParameter("The --home-assistant-... options need --home-assistant URL.")
    home = None
    if home_url is not None:
        password = _home_password(home_username, home_password_file)
        home = HomeBroker(home_url, Access(home_username, password, *home_tls))
    rule, zone = _rule(scale, offset, tariffs or [], minimum, maximum, unit), find_zone(timezone)
    access: dict[str, Any] = {
        "username": username,
        "password_file": password_file,
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
        "timeout": timeout,
    }
    stop = stop_requests()
    start_logging(json_logs)
    with errors_logged(json_logs), ExitStack() as running:
        source: Upstream
        if broker is not None and trust is not None and household is not None:
            number = install_number(household)
            sensor = Sensor(str(number), f"ecogrid {number}", home_prefix)
            subscriber = connection.open_subscriber(
                broker,
                trust,
                [number],
                crl=crl,
                market=market,
                party=party,
                state_dir=state_dir,
                maps=maps,
                topic_prefix=topic_prefix,
                **access,
            )
            source = Subscribed(running.enter_context(subscriber), number)
        else:
            client = price_servers.open_client(upstream or "", currency=currency, **access)
            sensor = Sensor(client.source_id, "ecogrid", home_prefix)
            source = Polled(client, every, state_dir).start()
        _serve(running, source, rule, zone, listen, port)
        if home is not None:
            running.enter_context(Bridge(home, sensor, source, rule, zone, state_dir))
        source.follow(stop)
        _log.info("Stopping.")


def _home_password(username: str | None, file: Path | None) -> str | None:
    """Never the market's password, which is not the home broker's to see."""
    if file is None:
        return os.environ.get(_HOME_PASSWORD_VARIABLE) or None if username else None
    if not username:
        raise typer.BadParameter("--home-assistant-password-file needs --home-assistant-username.")
    return connection.read_password(username, file)


def _serve(
    running: ExitStack, source: "Upstream", rule: Rule, zone: tzinfo, listen: str, port: int
) -> None:
    from ecogrid.gateways.energy_price import PATH
    from ecogrid.gateways.energy_price.relay import Relay
    from ecogrid.gateways.http.server import HttpServer
    from ecogrid.market.errors import ServiceError
    from ecogrid.market.service.own_broker import local_address
    from ecogrid.market.settings import is_loopback

    try:
        running.enter_context(HttpServer(Relay(source, rule, zone), listen, port))
    except ServiceError as error:
        cause = str(error).partition(". Choose")[0]
        raise InputError(f"{cause}. Choose another with --listen or --port.") from None
    _log.info("Serving prices at http://%s%s", local_address(listen, port), PATH)
    if is_loopback(listen):
        _log.info("Only this machine can reach that. Give --listen to serve the local network.")


def _rule(
    scale: str, offset: str, tariffs: list[str], minimum: str | None, maximum: str | None, unit: str
) -> Rule:
    def per_mwh(amount: Decimal | str) -> Decimal:
        return convert_unit(parse_value(amount), unit, "MWh")

    return Rule(
        scale=parse_value(scale),
        offset=per_mwh(offset),
        tariffs=tuple(replace(t, amount=per_mwh(t.amount)) for t in map(Tariff.parse, tariffs)),
        minimum=None if minimum is None else per_mwh(minimum),
        maximum=None if maximum is None else per_mwh(maximum),
    )
