"""`event`: calling events, and seeing how the VENs stand."""

from collections import Counter
from datetime import UTC, timedelta
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, local_time, print_json, print_table, say, warn
from ecogrid.cli.options import FromOption, UntilOption, open_market, read_times
from ecogrid.errors import InputError
from ecogrid.model.membership import install_number
from ecogrid.model.times import parse_duration, parse_time

if TYPE_CHECKING:
    from ecogrid.gateways.interop.event_book import Event
    from ecogrid.gateways.interop.node import Call, Node
    from ecogrid.gateways.interop.values import LevelInterval, Value

app = typer.Typer(
    help="Call demand-response events, which reach VENs and DRAS clients.", no_args_is_help=True
)


class Level(StrEnum):
    NORMAL = "normal"
    MODERATE = "moderate"
    HIGH = "high"


_LEVELS = [*Level]
_LENGTH = "such as 30m or 2h."

EventArgument = Annotated[str, typer.Argument(metavar="EVENT", help="As `event list` prints it.")]
StreamsOption = Annotated[
    list[str] | None,
    typer.Option("--stream", metavar="NAME", help="Aim it at this stream. Repeatable."),
]
HouseholdsOption = Annotated[
    list[str] | None,
    typer.Option("--household", metavar="NUMBER", help="Aim it at this household. Repeatable."),
]
ForOption = Annotated[
    str | None, typer.Option("--for", metavar="LENGTH", help=f"In place of --until, {_LENGTH}")
]
NoticeOption = Annotated[
    str | None,
    typer.Option(metavar="LENGTH", help=f"How long it is near before it starts, {_LENGTH}"),
]
RecoveryOption = Annotated[
    str | None, typer.Option(metavar="LENGTH", help=f"How long loads may take to return, {_LENGTH}")
]
CommentOption = Annotated[str | None, typer.Option(help="A text that the VENs get.")]


@app.command()
def create(
    ctx: typer.Context,
    streams: StreamsOption = None,
    households: HouseholdsOption = None,
    level: Annotated[Level, typer.Option(help="The level that it calls for.")] = Level.HIGH,
    since: FromOption = None,
    until: UntilOption = None,
    length: ForOption = None,
    notice: NoticeOption = None,
    recovery: RecoveryOption = None,
    test: Annotated[
        bool, typer.Option("--test", help="VENs get it as a test, and DRAS clients not at all.")
    ] = False,
    comment: CommentOption = None,
    as_json: JsonOption = False,
) -> None:
    """Call an event, from now unless --from says otherwise."""
    from ecogrid.gateways.interop.services import events

    if until is None and length is None:
        raise typer.BadParameter("Say when the event ends, with --until or --for.")
    with _node(ctx).write() as call:
        event = events.create(
            call,
            (_interval(call, level, since, until, length, None),),
            (*(streams or ()),),
            (*map(install_number, households or ()),),
            _seconds(notice) or 0,
            _seconds(recovery) or 0,
            test,
            comment or "",
        )
    _report(call, "Created", event, as_json)


@app.command()
def change(
    ctx: typer.Context,
    event_id: EventArgument,
    streams: StreamsOption = None,
    households: HouseholdsOption = None,
    level: Annotated[Level | None, typer.Option(help="The level that it calls for.")] = None,
    since: FromOption = None,
    until: UntilOption = None,
    length: ForOption = None,
    notice: NoticeOption = None,
    recovery: RecoveryOption = None,
    comment: CommentOption = None,
    reason: Annotated[
        str | None,
        typer.Option(help="Why, for the log. VENs get it too, unless the aims change."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Change what is still to come of an event. --stream or --household replaces all its aims."""
    from ecogrid.gateways.interop.services import events

    with _node(ctx).write() as call:
        (old,) = events.request(call, event_id)
        retimed, aimed = level or since or until or length, bool(streams or households)
        event = events.change(
            call,
            event_id,
            old.modification_number,
            (_interval(call, level, since, until, length, old),) if retimed else None,
            (*(streams or ()),) if aimed else None,
            (*map(install_number, households or ()),) if aimed else None,
            _seconds(notice),
            _seconds(recovery),
            comment,
            reason or "",
        )
    _report(call, "Nothing changed in" if event == old else "Changed", event, as_json)


@app.command()
def cancel(
    ctx: typer.Context,
    event_id: EventArgument,
    reason: Annotated[str | None, typer.Option(help="Why, for the log and the VENs.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Cancel an event that has not ended."""
    from ecogrid.gateways.interop.services import events

    with _node(ctx).write() as call:
        event = events.cancel(call, event_id, reason or "")
    _report(call, "Cancelled", event, as_json)


@app.command("list")
def list_events(
    ctx: typer.Context,
    ended: Annotated[bool, typer.Option("--all", help="Also those that are over.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the events."""
    from ecogrid.gateways.interop.services import events

    with _node(ctx).read() as call:
        found = events.request(call, ended=ended)
    if as_json:
        print_json([*map(_plain, found)])
    elif not found:
        say("There are no events. Call one with `ecogrid event create`.")
    else:
        print_table(
            ("Event", "Status", "Modification", "When", "Aimed at"),
            (
                (e.id, _status(e), e.modification_number, _when(call, e.intervals), _aims(e))
                for e in found
            ),
        )


@app.command()
def show(ctx: typer.Context, event_id: EventArgument, as_json: JsonOption = False) -> None:
    """Show an event, with each VEN's answer and what it is committed to."""
    from ecogrid.gateways.interop.services import events, status

    with _node(ctx).read() as call:
        (event,) = events.request(call, event_id)
        found = status.of_event(call, *events.select_events(call, event_id))
    if as_json:
        each = [{"ven": v.name, "household": v.household, **_plain(c)} for v, c in found]
        print_json({**_plain(event), "vens": each})
        return
    say(f"{event.id} is {_status(event)}, at modification {event.modification_number}.")
    say(f"It is {_when(call, event.intervals)}, for {_aims(event)}.")
    outcomes = Counter(commitment.outcome for _, commitment in found)
    tally = "".join(f", {number:,} {outcome}" for outcome, number in outcomes.items())
    say(f"It reaches {count(len(found), 'registered VEN')}{tally}.")
    if found:
        print_table(
            ("VEN", "Household", "Answer", "Outcome", "Committed to"),
            (
                (v.name, v.household, c.answer, c.outcome, _when(call, c.intervals))
                for v, c in found
            ),
        )


@app.command()
def vens(ctx: typer.Context, as_json: JsonOption = False) -> None:
    """Show what a VEN needs to connect, and the parties that have registered."""
    from ecogrid.gateways.app import local_url
    from ecogrid.gateways.interop.openadr.endpoint import PATH
    from ecogrid.gateways.interop.openadr.signatures import fingerprint
    from ecogrid.gateways.interop.services import register, status

    node = _node(ctx)
    with node.read() as call:
        found = [(r, status.is_offline(call, r.last_seen)) for r in register.request(call)]
    url = local_url(node.market.settings) + PATH.strip("/")
    signer = fingerprint(node.market.keys.signer().certificate)
    if as_json:
        parties = [{**_plain(registration), "offline": offline} for registration, offline in found]
        print_json({"url": url, "vtn_id": node.vtn_id, "fingerprint": signer, "parties": parties})
        return
    say(f"URL:         {url}\nvtnID:       {node.vtn_id}\nFingerprint: {signer}\n")
    if not found:
        say("No party has registered yet.")
        return
    zone = node.market.settings.market.zone
    print_table(
        ("Party", "Household", "Last seen", "State"),
        (
            (
                r.party_name,
                r.household,
                local_time(r.last_seen, zone),
                "offline" if off else "online",
            )
            for r, off in found
        ),
    )


def _node(ctx: typer.Context) -> "Node":
    from ecogrid.gateways.interop.node import Node

    return Node.open(open_market(ctx))


def _seconds(length: str | None) -> int | None:
    return None if length is None else parse_duration(length) // timedelta(seconds=1)


def _interval(
    call: "Call",
    level: Level | None,
    since: str | None,
    until: str | None,
    length: str | None,
    old: "Event | None",
) -> "LevelInterval":
    """What is not given is as in the `old` event."""
    from ecogrid.gateways.interop.values import LevelInterval, since_time

    if until is not None and length is not None:
        raise typer.BadParameter("Give --until or --for, not both.")
    start, end = read_times(call.node.market, since, until)
    coming = since_time(old.intervals, call.now) if old else []
    if len(coming) > 1 and not (level and since and (until or length)):
        raise InputError("The event has several intervals. Give --level, --from and --until.")
    start = start or (old.intervals[0].start if old else call.now)
    if length is not None:
        end = parse_time(f"+{length}", UTC, start)
    if old is not None:
        end = end or old.intervals[-1].end
    number = _LEVELS.index(level) + 1 if level else old.intervals[-1].level if old else 0
    return LevelInterval.model_validate({"start": start, "end": end, "level": number})


def _report(call: "Call", verb: str, event: "Event", as_json: bool) -> None:
    lead = event.intervals[0].start - call.now
    if verb == "Created" and lead < timedelta(seconds=event.notice_seconds - 1):
        warn("The event starts sooner than its notice, so the VENs get less notice than that.")
    if as_json:
        print_json(_plain(event))
    else:
        say(f"{verb} {event.id}: {_when(call, event.intervals)}, for {_aims(event)}.")


def _plain(value: "Value") -> dict[str, object]:
    return value.model_dump(mode="json")


def _status(event: "Event") -> str:
    return f"{event.status} (test)" if event.test else event.status


def _when(call: "Call", intervals: "tuple[LevelInterval, ...]") -> str:
    zone = call.node.market.settings.market.zone
    return "; ".join(
        f"{_LEVELS[i.level - 1]} from {local_time(i.start, zone)} until {local_time(i.end, zone)}"
        for i in intervals
    )


def _aims(event: "Event") -> str:
    numbers = event.households
    named = [f"household {n}" for n in numbers] if len(numbers) <= 3 else []
    rest = [count(len(numbers), "household")] if numbers and not named else []
    return ", ".join([*(f"stream {name}" for name in event.streams), *named, *rest])
