"""The demo's steps. Each checks what it shows, and raises if it did not happen."""

import shlex
import signal
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

from ecogrid.cli.console import console, print_table, say
from ecogrid.cli.demo.chart import sparkline
from ecogrid.cli.demo.scenario import HOUSEHOLDS, STREAMS, ZONE, Scenario, create_market
from ecogrid.cli.signals import stop_requests
from ecogrid.client.events import Event, MessageRefused, StreamSwitched
from ecogrid.client.subscriber import Subscriber
from ecogrid.client.verifier import OutsidePortfolioError
from ecogrid.errors import EcoGridError
from ecogrid.gateways.app import local_url, serving
from ecogrid.market import archive
from ecogrid.market.market import Market
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.model.prices import Price, clip
from ecogrid.model.streams import Update, membership_topic
from ecogrid.transport.link import open_link
from ecogrid.wire.errors import RollbackError, SignatureError, VerificationError
from ecogrid.wire.trust import Trust

_PATIENCE_SECONDS = 15
_CHART_COLUMNS = 36
_CHART_SPAN = timedelta(hours=24)
_HOUSEHOLD = HOUSEHOLDS[0]
_PARTY, _PORTFOLIO = "heatco", HOUSEHOLDS[4:7]

EventT = TypeVar("EventT", bound=Event)
T = TypeVar("T")


class DemoError(EcoGridError):
    """A step of the demo did not do what it should."""


def run(
    scenario: Scenario, keep_running: bool, last_step: Callable[[Market], None] | None = None
) -> None:
    # So that the throwaway market is removed, however the demo is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        tempfile.TemporaryDirectory(prefix="ecogrid-demo-") as directory,
        create_market(Path(directory), scenario) as market,
        serving(market),
    ):
        _heading("1. A market is serving")
        say(f"{len(HOUSEHOLDS):,} households on {len(STREAMS)} streams, at {_url(market)}.")
        say(f"Prices: {scenario.origin}.")
        trust = Trust.from_file(market.directory.trust)
        with Subscriber(_url(market), trust, HOUSEHOLDS, clock=market.clock) as optimizer:
            _show_prices(market, optimizer)
            earlier = _latest_changes(market)
            _move_a_household(market, optimizer)
            _attack(market, optimizer, earlier)
        _show_a_party(market, trust)
        if last_step is not None:
            last_step(market)
        _heading("Every step passed.")
        if keep_running:
            _keep_running(market)


def _show_prices(market: Market, optimizer: Subscriber) -> None:
    _heading("2. An optimizer has verified the membership and the prices")
    members = Counter(stream and stream.name for stream in optimizer.resolve_many(HOUSEHOLDS))
    if members != dict.fromkeys(STREAMS, len(HOUSEHOLDS) // len(STREAMS)):
        raise DemoError(f"The optimizer counts {dict(members)} members on the streams.")
    examples = dict(zip(STREAMS, HOUSEHOLDS, strict=False))
    current = {name: _price(market, optimizer, number) for name, number in examples.items()}
    now = market.clock.now()
    span = min(_CHART_SPAN, _forecast(optimizer, _HOUSEHOLD)[-1].end - now)
    ahead = {name: clip(_forecast(optimizer, n), now, now + span) for name, n in examples.items()}
    values = [price.value for series in ahead.values() for price in series]
    instants = [now + span * column / _CHART_COLUMNS for column in range(_CHART_COLUMNS)]
    scale, ascii_only = (min(values), max(values)), console().options.ascii_only
    currency, until = market.settings.market.currency, (now + span).astimezone(ZONE)
    print_table(
        ("Stream", "Households", f"{currency}/MWh", f"From now to {until:%A %H:%M}"),
        (
            (
                name,
                members[name],
                f"{current[name].value:.2f}",
                sparkline(ahead[name], instants, *scale, ascii_only=ascii_only),
            )
            for name in STREAMS
        ),
    )
    say(f"The charts share a scale, from {scale[0]:.0f} to {scale[1]:.0f} {currency}/MWh.")


def _move_a_household(market: Market, optimizer: Subscriber) -> None:
    _heading("3. A researcher moves a household, and the optimizer follows")
    old, new = STREAMS[:2]
    before = _price(market, optimizer, _HOUSEHOLD)
    say(f"$ ecogrid assign {_HOUSEHOLD} --to {new}")
    began = time.monotonic()
    market.assign(_HOUSEHOLD, new, reason="The demo's move")
    switch = _await(optimizer, StreamSwitched, "the move")
    took = time.monotonic() - began
    if switch.household != _HOUSEHOLD or switch.stream is None or switch.stream.name != new:
        raise DemoError(f"The optimizer reported another move: {switch}.")
    after = _price(market, optimizer, _HOUSEHOLD)
    say(
        f"After {took * 1000:.0f} ms the optimizer has moved {_HOUSEHOLD} from {old} "
        f"({before.value:.2f}) to {new} ({after.value:.2f})."
    )


def _attack(market: Market, optimizer: Subscriber, earlier: bytes) -> None:
    _heading("4. Someone who controls the broker tries to cheat")
    forged = _latest_changes(market).replace(b'"%d"' % _HOUSEHOLD, b'"%d"' % HOUSEHOLDS[2])
    attacks: list[tuple[str, bytes, type[VerificationError]]] = [
        ("A tampered announcement, with another household's number,", forged, SignatureError),
        ("A replayed announcement, from before the move,", earlier, RollbackError),
    ]
    expected, connected = optimizer.resolve_many(HOUSEHOLDS), threading.Event()
    link = open_link(
        _url(market),
        publisher_login(market.context).access(),
        on_message=lambda *_: None,
        on_state=lambda state: connected.set() if state.connected else None,
    )
    try:
        connected.wait(_PATIENCE_SECONDS)
        for attack, document, kind in attacks:
            link.publish(membership_topic(Update.CHANGES), document)
            refusal = _await(optimizer, MessageRefused, "a refusal")
            if not isinstance(refusal.error, kind):
                raise DemoError(f"{attack} was refused for the wrong reason: {refusal.error}")
            say(f"{attack} is refused:\n  {refusal.error}")
    finally:
        link.close()
    if optimizer.resolve_many(HOUSEHOLDS) != expected:
        raise DemoError("A refused announcement changed the optimizer's answers.")
    say(f"All {len(HOUSEHOLDS):,} households are where they were.")


def _show_a_party(market: Market, trust: Trust) -> None:
    _heading("5. A party with a portfolio sees its own households only")
    say(f"$ ecogrid party add {_PARTY} --portfolio customers.csv")
    password = market.parties.add(_PARTY, portfolio=_PORTFOLIO).password

    def logged_in() -> Subscriber | None:
        party = Subscriber(
            _url(market),
            trust,
            party=_PARTY,
            username=_PARTY,
            password=password,
            clock=market.clock,
        )
        with suppress(EcoGridError):  # The broker takes a moment to learn of a new login.
            return running.enter_context(party)
        return None

    with ExitStack() as running:
        party = eventually(logged_in, "its portfolio")
        if party.portfolio != tuple(_PORTFOLIO):
            raise DemoError(f"The party was told of {party.portfolio}.")
        say(f"Its signed announcements list {len(_PORTFOLIO)} of {len(HOUSEHOLDS):,} households:")
        for number, stream in zip(_PORTFOLIO, party.resolve_many(_PORTFOLIO), strict=True):
            price = _price(market, party, number)
            say(f"  {number} follows {stream and stream.name} ({price.value:.2f})")
        try:
            party.resolve(_HOUSEHOLD)
        except OutsidePortfolioError as error:
            say(f"Asking about any other is an error:\n  {error}")
        else:
            raise DemoError(f"The party had an answer for {_HOUSEHOLD}, which is not its own.")


def _keep_running(market: Market) -> None:
    stop, directory = stop_requests(), shlex.quote(str(market.directory.root))
    say(f"The page is at {local_url(market.settings)}")
    say("In another terminal, try:")
    say(f"  ecogrid watch {_HOUSEHOLD} --broker {_url(market)} --trust {directory}/trust.pem")
    say(f"  ecogrid --dir {directory} assign {_HOUSEHOLD} --to {STREAMS[2]}")
    say("Ctrl-C stops the market and removes it.")
    stop.wait()


def _price(market: Market, optimizer: Subscriber, household: int) -> Price:
    """The optimizer's price, checked against the store."""
    price = eventually(lambda: optimizer.price(household), f"the price of {household}")
    stream = market.resolve(household)
    stored = market.prices.schedule(stream.name, price.start, price.end) if stream else []
    if [each.value for each in stored] != [price.value]:
        raise DemoError(f"The optimizer's price for {household} is not the market's.")
    return price


def _forecast(optimizer: Subscriber, household: int) -> list[Price]:
    return eventually(lambda: optimizer.forecast(household), f"the forecast of {household}")


def eventually(look: Callable[[], T | None], what: str) -> T:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (found := look()):
        if time.monotonic() > deadline:
            raise DemoError(f"The optimizer did not learn of {what} within {_PATIENCE_SECONDS} s.")
        time.sleep(0.01)
    return found


def _await(optimizer: Subscriber, kind: type[EventT], what: str) -> EventT:
    def next_of_kind() -> EventT | None:
        events = iter(lambda: optimizer.next_event(0.1), None)
        return next((event for event in events if isinstance(event, kind)), None)

    return eventually(next_of_kind, what)


def _latest_changes(market: Market) -> bytes:
    with market.context.store.read() as db:
        return archive.body(db, archive.recent(db, [Update.CHANGES], 1)[0].sequence)


def _url(market: Market) -> str:
    return market.settings.broker.url


def _heading(text: str) -> None:
    console().print(f"\n{text}", style="bold")
