"""`stream`: adding, listing, showing, editing and retiring streams."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecogrid.cli.console import JsonOption, local_time, print_json, print_table, say
from ecogrid.cli.operators import stream_options as opt
from ecogrid.cli.options import PriceUnitOption, ReasonOption, open_market
from ecogrid.cli.questions import Caution, DisplaceOption, YesOption
from ecogrid.model.prices import format_value
from ecogrid.model.signals import Rule

if TYPE_CHECKING:
    from ecogrid.market.catalogue import Catalogue, MarketStream
    from ecogrid.market.market import Market

app = typer.Typer(help="Add, list, show, edit and retire price streams.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The stream's name.")]


@app.command()
def add(
    ctx: typer.Context,
    name: Name,
    flat: opt.Flat = None,
    unit: PriceUnitOption = "MWh",
    feed: opt.Feed = None,
    area: opt.Area = None,
    rate: opt.Rate = None,
    base: opt.Base = None,
    scale: opt.Scale = None,
    offset: opt.Offset = None,
    tariffs: opt.Tariffs = None,
    steps: opt.Steps = None,
    spikes: opt.Spikes = None,
    minimum: opt.Minimum = None,
    maximum: opt.Maximum = None,
    imbalance: opt.Imbalance = None,
    imbalance_age: opt.ImbalanceAge = None,
    replay_file: opt.Replay = None,
    charges: opt.Charges = None,
    charges_file: opt.ChargesFile = None,
    vat: opt.Vat = None,
    broker: opt.Broker = None,
    topic: opt.Topic = None,
    moderate: opt.Moderate = None,
    high: opt.High = None,
    public: opt.Public = None,
    reason: ReasonOption = None,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Add a stream. Its prices are flat, imported, fetched from a feed, or derived."""
    market, caution = open_market(ctx), Caution(yes)
    options = opt.stream_options(market, ctx.params, None)
    adding = partial(market.streams.add, name, reason=reason, warn=caution.warn, **options)
    if caution.asks:
        adding(dry_run=True)
        caution.confirm()
    stream = adding()
    if as_json:
        _show(market, stream.name, as_json)
    else:
        topics = stream.announced
        say(
            f"Added the stream {stream.name}, on {topics.rtm_topic}, {topics.hourly_topic} and "
            f"{topics.daily_topic}."
        )


@app.command()
def edit(
    ctx: typer.Context,
    name: Name,
    rename: Annotated[
        str | None, typer.Option("--name", help="A new name. The id and topics stay.")
    ] = None,
    clear: Annotated[
        list[opt.Clearable] | None, typer.Option(help="Remove a setting. Repeatable.")
    ] = None,
    flat: opt.Flat = None,
    unit: PriceUnitOption = "MWh",
    feed: opt.Feed = None,
    area: opt.Area = None,
    rate: opt.Rate = None,
    base: opt.Base = None,
    scale: opt.Scale = None,
    offset: opt.Offset = None,
    tariffs: opt.Tariffs = None,
    steps: opt.Steps = None,
    spikes: opt.Spikes = None,
    minimum: opt.Minimum = None,
    maximum: opt.Maximum = None,
    imbalance: opt.Imbalance = None,
    imbalance_age: opt.ImbalanceAge = None,
    replay_file: opt.Replay = None,
    charges: opt.Charges = None,
    charges_file: opt.ChargesFile = None,
    vat: opt.Vat = None,
    broker: opt.Broker = None,
    topic: opt.Topic = None,
    moderate: opt.Moderate = None,
    high: opt.High = None,
    public: opt.Public = None,
    reason: ReasonOption = None,
    displace: DisplaceOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Change what is given, and keep the rest. Prices already sent as final stay."""
    market, caution = open_market(ctx), Caution(yes)
    options = opt.stream_options(market, ctx.params, market.streams.get(name).rule)
    options |= {"rename": rename, "reason": reason, "displace": displace, "warn": caution.warn}
    if caution.asks:
        market.streams.edit(name, dry_run=True, **options)
        caution.confirm()
    _show(market, market.streams.edit(name, **options).name, as_json)


@app.command("list")
def list_streams(
    ctx: typer.Context,
    retired: Annotated[bool, typer.Option("--all", help="Retired streams too.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the streams, with their members now."""
    market = open_market(ctx)
    catalogue, members = market.streams.catalogue(), market.streams.member_counts()
    streams = [*catalogue] if retired else catalogue.active
    if as_json:
        print_json([_plain(stream, catalogue, members) for stream in streams])
    elif not streams:
        say("There are no streams yet. Add one with `ecogrid stream add NAME`.")
    else:
        print_table(
            ("Stream", "Members", "Prices", "Real-time topic"),
            (
                (s.name, f"{members.get(s.key, 0):,}", _source(s, catalogue), s.announced.rtm_topic)
                for s in streams
            ),
        )


@app.command()
def show(ctx: typer.Context, name: Name, as_json: JsonOption = False) -> None:
    """Show all that is set on a stream, and the parts of its present price. Prices are per MWh."""
    _show(open_market(ctx), name, as_json)


@app.command()
def retire(
    ctx: typer.Context,
    name: Name,
    reason: ReasonOption = None,
    displace: DisplaceOption = False,
    yes: YesOption = False,
    as_json: JsonOption = False,
) -> None:
    """Stop publishing a stream that has no members. Its history stays."""
    market, caution = open_market(ctx), Caution(yes)
    if caution.asks:
        market.streams.retire(name, displace=displace, dry_run=True, warn=caution.warn)
        caution.confirm()
    market.streams.retire(name, reason=reason, displace=displace, warn=caution.warn)
    if as_json:
        _show(market, name, as_json)
    else:
        say(f"Retired the stream {name}.")


def _show(market: "Market", name: str, as_json: bool) -> None:
    catalogue = market.streams.catalogue()
    stream, zone = catalogue.find(name), market.settings.market.zone
    facts = _plain(stream, catalogue, market.streams.member_counts())
    present = None if stream.retired else market.streams.breakdown(name)
    if as_json:
        print_json(facts | {"present": present})
        return
    facts |= facts.pop("rule") or {}
    facts |= {
        "public": "yes" if stream.public else None,
        "created": local_time(stream.created, zone),
        "retired": local_time(stream.retired, zone) or None,
    }
    for label, fact in facts.items():
        if fact is not None:
            text = "; ".join(fact) if isinstance(fact, list) else fact
            say(f"{label.replace('_', ' '):<13} {text}")
    if present is not None:
        price, state = present.price, "final" if present.final else "not sent yet"
        say(f"\nThe price from {local_time(price.start, zone)} ({state}):")
        rows = [*((p.name, p.amount, p.note) for p in present.parts), ("total", price.value, None)]
        print_table(
            ("Part", f"{price.currency}/{price.unit}", ""),
            ((part, format_value(amount.normalize()), note) for part, amount, note in rows),
        )
    elif not stream.retired:
        say("\nIt has no price now.")


def _plain(
    stream: "MarketStream", catalogue: "Catalogue", members: dict[int, int]
) -> dict[str, Any]:
    announced = stream.announced
    return {
        "name": announced.name,
        "id": announced.id,
        "members": members.get(stream.key, 0),
        "broker_url": announced.broker_url,
        "rtm_topic": announced.rtm_topic,
        "hourly_topic": announced.hourly_topic,
        "daily_topic": announced.daily_topic,
        "flat": stream.flat,
        "feed": stream.feed,
        "feed_area": stream.feed_area,
        "feed_rate": stream.feed_rate,
        "base": None if stream.base is None else catalogue[stream.base].name,
        "rule": stream.rule and stream.rule.to_data(),
        "moderate": stream.moderate,
        "high": stream.high,
        "public": stream.public,
        "created": stream.created,
        "retired": stream.retired,
    }


def _source(stream: "MarketStream", catalogue: "Catalogue") -> str:
    if stream.retired:
        return "retired"
    if stream.base is not None:
        rule = stream.rule or Rule()
        added = {
            "a replayed imbalance" if rule.replay else "the imbalance": rule.imbalance is not None,
            "charges": rule.charges,
            "VAT": rule.vat,
        }
        extras = ", ".join(name for name in added if added[name])
        return f"derived from {catalogue[stream.base].name}{extras and ', with '}{extras}"
    sources = [f"{stream.feed} feed"] if stream.feed else []
    sources += [] if stream.flat is None else [f"flat {format_value(stream.flat)}"]
    return ", else ".join(sources) or "imported or set"
