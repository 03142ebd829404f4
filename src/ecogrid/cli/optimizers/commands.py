"""The optimizer's commands: `verify`, `resolve`, `inspect` and `watch`. None needs a market."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import tzinfo
from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli import connection as options
from ecogrid.cli.console import (
    JsonOption,
    count,
    local_time,
    print_json,
    print_table,
    say,
)
from ecogrid.cli.optimizers.message_files import MessageFiles, opened
from ecogrid.cli.optimizers.watching import show_event, show_household
from ecogrid.client.inspection import read_claims
from ecogrid.clock import SYSTEM_CLOCK, Clock, SimulatedClock
from ecogrid.model.membership import install_number
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import DEFAULT_TOPIC_PREFIX
from ecogrid.model.times import find_zone, format_utc, parse_time
from ecogrid.wire.trust import Trust

_DEFAULT_ZONE = "Europe/Copenhagen"

FilesArgument = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Signed messages, oldest first.")
]
ZoneOption = Annotated[
    str | None,
    typer.Option(
        "--timezone",
        metavar="ZONE",
        help=f"For times without an offset. The default is the market's zone, or {_DEFAULT_ZONE}.",
    ),
]
AsOfOption = Annotated[
    str | None,
    typer.Option(
        "--as-of", metavar="T", help="Judge expiry and certificates as at this time, for an audit."
    ),
]


def verify(
    ctx: typer.Context,
    files: FilesArgument,
    trust: options.TrustOption,
    as_of: AsOfOption = None,
    timezone: ZoneOption = None,
    crl: options.CrlOption = None,
    legacy: options.LegacyOption = False,
    market: options.MarketOption = None,
    party: options.PartyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check announcements and price messages, in order, as an optimizer would."""
    clock = SYSTEM_CLOCK if as_of is None else _stopped_at(as_of, _zone(ctx, timezone))
    reader = MessageFiles(Trust.from_file(trust, crl=crl), clock, legacy, market, party)
    results = []
    for file in files:
        kind, stamp, outcome = reader.read(file)
        results.append({"file": file, "kind": kind, "outcome": outcome, "stamp": stamp})
        if not as_json:
            say(f"{file}: verified, {kind}, {_stamp_text(stamp)}{_OUTCOME_TEXT[outcome]}")
    if as_json:
        print_json(results)
    reader.warn_if_behind()


def resolve(
    ctx: typer.Context,
    number: Annotated[str, typer.Argument(metavar="NUMBER", help="A DSO install number.")],
    files: FilesArgument,
    trust: options.TrustOption,
    at: Annotated[str, typer.Option("--at", metavar="T", help="ISO 8601, now or +2h.")] = "now",
    as_of: AsOfOption = None,
    timezone: ZoneOption = None,
    crl: options.CrlOption = None,
    legacy: options.LegacyOption = False,
    market: options.MarketOption = None,
    party: options.PartyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say which stream a household follows, according to signed announcements."""
    household, zone = install_number(number), _zone(ctx, timezone)
    clock = SYSTEM_CLOCK if as_of is None else _stopped_at(as_of, zone)
    instant = parse_time(at, zone, clock.now())
    reader = MessageFiles(
        Trust.from_file(trust, crl=crl), clock, legacy, market, party, [household]
    )
    for file in files:
        reader.read(file)
    stream = reader.verifier.resolve(household, instant)
    reader.warn_if_behind()
    begun = [each for each in reader.verifier.timeline(household) if each.start <= instant]
    start, end = (begun[-1].start, begun[-1].end) if stream else (None, None)
    if as_json:
        where = ("id", "broker_url", "rtm_topic", "hourly_topic", "daily_topic")
        print_json(
            {"stream": stream.name if stream else None, "household": household, "at": instant}
            | {"from": start, "until": end}
            | {name: getattr(stream, name) if stream else None for name in where}
        )
    elif stream is None:
        say(f"Household {household} follows no stream at {local_time(instant, zone)}.")
    else:
        until = local_time(end, zone, otherwise="further notice")
        say(f"Household {household} follows {stream.name} at {local_time(instant, zone)}.")
        say(f"  From:    {local_time(start, zone)}")
        say(f"  Until:   {until}")
        say(f"  Broker:  {stream.broker_url}")
        say(f"  Topics:  {stream.rtm_topic}, {stream.hourly_topic}, {stream.daily_topic}")


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An announcement, signed or not.")],
    as_json: JsonOption = False,
) -> None:
    """Show what an announcement says, without verifying it."""
    with opened(file) as data:
        claims = read_claims(data)
    if as_json:
        print_json(
            {"verified": False, "update": claims.update, "has_signature": claims.has_signature}
            | {"stamp": claims.stamp, "streams": claims.streams}
        )
        return
    signature = "its signature was not checked" if claims.has_signature else "it has no signature"
    say(f"NOT VERIFIED: {signature}, so anybody could have written what follows.")
    say(f"{claims.update}, {_stamp_text(claims.stamp)}, {count(len(claims.streams), 'stream')}")
    print_table(
        ("Stream", "Households", "Intervals", "Broker", "rtm topic"),
        (
            (c.stream.name, c.households, c.intervals, c.stream.broker_url, c.stream.rtm_topic)
            for c in claims.streams
        ),
    )


def watch(
    ctx: typer.Context,
    broker: options.BrokerOption,
    trust: options.TrustOption,
    numbers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NUMBER...", help="DSO install numbers. With --party, by default its portfolio."
        ),
    ] = None,
    crl: options.CrlOption = None,
    legacy: options.LegacyOption = False,
    market: options.MarketOption = None,
    party: options.PartyOption = None,
    state_dir: options.StateDirOption = None,
    username: options.UsernameOption = None,
    password_file: options.PasswordFileOption = None,
    ca_file: options.CaFileOption = None,
    cert_file: options.CertFileOption = None,
    key_file: options.KeyFileOption = None,
    maps: options.MapOption = None,
    topic_prefix: options.TopicPrefixOption = DEFAULT_TOPIC_PREFIX,
    timeout: options.TimeoutOption = options.DEFAULT_TIMEOUT,
    timezone: ZoneOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")] = False,
) -> None:
    """Print the streams and prices of households, and then every change, until interrupted."""
    if not numbers and party is None:
        raise typer.BadParameter("Give install numbers, or --party.")
    households = list(dict.fromkeys(map(install_number, numbers))) if numbers else None
    zone = _zone(ctx, timezone)
    subscriber = options.open_subscriber(
        broker,
        trust,
        households,
        crl=crl,
        legacy=legacy,
        market=market,
        party=party,
        state_dir=state_dir,
        username=username,
        password_file=password_file,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        maps=maps,
        topic_prefix=topic_prefix,
        timeout=timeout,
    )
    with _until_signalled(), subscriber:
        for household in households or subscriber.portfolio or ():
            show_household(subscriber, household, zone, as_json=as_json)
        for event in subscriber:
            show_event(event, zone, as_json=as_json)


_OUTCOME_TEXT = {"applied": "", "repeat": " (a repeat)", "waiting": " (waits for its full)"}


def _stopped_at(as_of: str, zone: tzinfo) -> Clock:
    return SimulatedClock(parse_time(as_of, zone, SYSTEM_CLOCK.now()))


def _stamp_text(stamp: Stamp | None) -> str:
    if stamp is None:
        return "no sequence or expiry"
    whose = f"market {stamp.market}"
    if stamp.party is not None:
        whose += f", party {stamp.party} with {count(stamp.households or 0, 'household')}"
    return f"{whose}, sequence {stamp.sequence}, expires {format_utc(stamp.expires)}"


def _zone(ctx: typer.Context, name: str | None) -> tzinfo:
    if name is None and isinstance(ctx.obj, Path):
        from ecogrid.market.directory import MarketDirectory

        if MarketDirectory(ctx.obj).settings.exists():
            from ecogrid.market.settings import load_settings

            return load_settings(ctx.obj).market.zone
    return find_zone(_DEFAULT_ZONE if name is None else name)


@contextmanager
def _until_signalled() -> Iterator[None]:
    """End quietly on SIGINT or SIGTERM. A shell starts background jobs with SIGINT ignored."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, signal.default_int_handler) for number in numbers]
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)
