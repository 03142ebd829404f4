"""Running a market and looking after it: `serve`, `status`, `announce`, `backup` and the like."""

import logging
import resource
from contextlib import suppress
from dataclasses import fields
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, print_json, print_table, say
from ecogrid.cli.logs import JsonLogsOption, errors_logged, start_logging
from ecogrid.cli.options import open_market
from ecogrid.cli.signals import stop_requests
from ecogrid.errors import InputError
from ecogrid.model.prices import format_value

if TYPE_CHECKING:
    from ecogrid.gateways.pss2.clients import PollingClients
    from ecogrid.market.settings import Settings
    from ecogrid.market.status import Status

_CLIENTS_SHOWN = 10

_log = logging.getLogger(__name__)


def serve(ctx: typer.Context, json_logs: JsonLogsOption = False) -> None:
    """Run the broker, the publisher, the announcer and HTTP until stopped."""
    stop = stop_requests()
    from ecogrid.gateways.app import local_url, serving

    start_logging(json_logs)
    _allow_many_connections()
    with errors_logged(json_logs), serving(open_market(ctx)) as site:
        _log.info("Serving HTTP on %s", local_url(site.market.settings))
        stop.wait()
        _log.info("Stopping.")


def status(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """Show how the market is doing. Exits with 1 if there is an alarm."""
    from ecogrid.gateways.pss2.clients import read_clients

    market = open_market(ctx)
    found, polling = market.status(), read_clients(market)
    if as_json:
        print_json({f.name: getattr(found, f.name) for f in fields(found)} | {"polling": polling})
    else:
        _show_status(found, polling, market.settings)
    if found.alarms:
        raise typer.Exit(1)


def announce(
    ctx: typer.Context,
    full: Annotated[bool, typer.Option("--full", help="All current and planned members.")] = False,
    changes: Annotated[
        bool, typer.Option("--changes", help="What has changed since the last full.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write its XML to this file.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Issue a signed membership announcement now. A running `serve` sends it."""
    from ecogrid.market.directory import PRIVATE, write_file
    from ecogrid.wire.announcements import inflate

    if full == changes:
        raise typer.BadParameter("Give either --full or --changes.")
    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"Cannot write {out}. Name a file in a directory that exists.")
    update = "full" if full else "changes"
    document = inflate(open_market(ctx).announce(update))
    if out is not None:
        write_file(out, document, PRIVATE)
    if as_json:
        print_json({"update": update, "bytes": len(document), "file": out})
    else:
        written = f", and wrote it to {out}" if out else ""
        say(f"Issued a {update} announcement of {count(len(document), 'byte')}{written}.")


def backup(
    ctx: typer.Context,
    destination: Annotated[Path, typer.Argument(metavar="DIR", help="A new directory.")],
    as_json: JsonOption = False,
) -> None:
    """Copy the settings, the keys and the store. It is safe while `serve` runs."""
    open_market(ctx).backup(destination)
    if as_json:
        print_json({"directory": destination.resolve()})
    else:
        say(f"Backed up to {destination}. It holds private keys and personal data.")


def move_store(
    ctx: typer.Context,
    url: Annotated[
        str, typer.Argument(metavar="URL", help="An empty postgresql://USER@HOST/DATABASE.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Move the store from SQLite to PostgreSQL, and check the copy. Stop `serve` first."""
    from ecogrid.cli.progress import progress_bar
    from ecogrid.gateways.schemas import gateway_schemas
    from ecogrid.market.setup import store_move

    market = open_market(ctx)
    with progress_bar("Copying and comparing"):
        rows = store_move.move_store(market.context, url, gateway_schemas())
    former = market.directory.former_database
    if as_json:
        print_json({"url": url, "tables": rows, "former": former})
        return
    say(f"Moved {count(sum(rows.values()), 'row')} in {len(rows)} tables, and compared each one.")
    say(f"ecogrid.toml now names {url}. Start `ecogrid serve`.")
    say(f"{former} is the old store. Delete it once you have a new backup.")


def log(
    ctx: typer.Context,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="How many changes to show.")] = 50,
    as_json: JsonOption = False,
    imbalances: Annotated[
        bool, typer.Option("--all", help="Each quarter's imbalance price too.")
    ] = False,
) -> None:
    """Show who changed what, when and why, the newest first."""
    market = open_market(ctx)
    changes, zone = market.log(limit, imbalances=imbalances), market.settings.market.zone
    if as_json:
        print_json(changes)
    elif not changes:
        say("Nothing has been changed yet.")
    else:
        print_table(
            ("Change", "When", "Who", "Action", "What", "Why"),
            ((c.id, local_time(c.at, zone), c.who, c.action, c.summary, c.reason) for c in changes),
        )


def _show_status(found: "Status", polling: "PollingClients", settings: "Settings") -> None:
    zone, market = settings.market.zone, settings.market
    say(f"Market     {found.market} ({market.area}, {market.currency}, {market.timezone})")
    service = f"running as {found.leader}" if found.serving else "not running"
    standbys = f", with {count(found.standbys, 'standby')}" if found.standbys else ""
    say(f"Service    {service}{standbys}")
    say(f"Broker     {found.broker_url}")
    for label, message in (("Full", found.full), ("Changes", found.changes)):
        when = "none yet"
        if message is not None:
            fate = "delivered" if message.delivered else "not delivered yet"
            when = f"{local_time(message.issued, zone)}, {fate}"
        say(f"{label:<10} {when}")
    say("")
    if found.streams:
        print_table(
            ("Stream", "Members", f"Now ({market.currency}/MWh)", "Priced until"),
            (
                (
                    stream.name,
                    f"{stream.members:,}",
                    format_value(stream.price.value) if stream.price else "no price",
                    local_time(stream.priced_until, zone),
                )
                for stream in found.streams
            ),
        )
    else:
        say("There are no streams yet. Add one with `ecogrid stream add NAME`.")
    say("")
    if found.experiments:
        print_table(
            ("Experiment", "State", "Households", "Off protocol"),
            (
                (each.name, each.state, f"{each.households:,}", f"{len(each.off_protocol):,}")
                for each in found.experiments
            ),
        )
        say("")
    if polling.total:
        _show_polling(polling, zone)
        say("")
    for alarm in found.alarms:
        say(f"ALARM since {market.when(alarm.since)}: {alarm.message}")
    if not found.alarms:
        say("No alarms.")
    for warning in found.warnings:
        say(f"WARNING: {warning.message}")


def _show_polling(polling: "PollingClients", zone: tzinfo) -> None:
    summary = ", ".join(f"{n:,} {_spaced(problem)}" for problem, n in polling.problems.items() if n)
    say(f"Polling    {count(polling.total, 'client')}: {summary or 'no problems'}")
    if shown := polling.clients[: min(polling.troubled, _CLIENTS_SHOWN)]:
        say("")
        print_table(
            ("Client", "Household", "Last poll", "Every", "Problems"),
            (
                (
                    client.name,
                    client.household,
                    local_time(client.last_poll, zone),
                    None if client.interval_seconds is None else f"{client.interval_seconds:.0f} s",
                    ", ".join(map(_spaced, client.problems)),
                )
                for client in shown
            ),
        )
    if polling.troubled > len(shown):
        say(f"... and {polling.troubled - len(shown):,} more. --json lists up to 200.")


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _allow_many_connections() -> None:
    """The usual soft limit of 1,024 open files is fewer than a pilot has devices."""
    with suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
