"""A live view of a market, for an optimizer."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import Self

from ecogrid.client.events import Event
from ecogrid.client.listening.announcement_feed import AnnouncementFeed
from ecogrid.client.listening.brokers import Brokers
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.listening.listener import Listener
from ecogrid.client.listening.refusals import Refusals
from ecogrid.client.verifier import MembershipBehindError, MembershipUnknownError, Verifier
from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import EcoGridError, InputError
from ecogrid.model.membership import Membership
from ecogrid.model.prices import Price, clip
from ecogrid.model.resampling import resample
from ecogrid.model.streams import DEFAULT_TOPIC_PREFIX, PriceKind, Stream
from ecogrid.model.times import to_utc
from ecogrid.transport.access import Access
from ecogrid.wire.errors import ExpiredError
from ecogrid.wire.trust import Trust

_File = str | PathLike[str]


class Subscriber:
    """Follows households to their streams, and answers from messages that it has verified.

        with Subscriber("mqtt://127.0.0.1:1883", trust, households=[77777]) as market:
            market.price(77777)
            for event in market: ...

    Without `households` it follows the whole market or, with `party`, that party's portfolio.
    The login is for `url` alone: `logins` has those of other brokers, and `url_map` says what to
    dial in place of an announced URL.
    `timeout` is how long starting waits for membership, and `grace` how long to wait for a
    retained message that may not exist, both in seconds. Any thread may call any method.
    """

    def __init__(
        self,
        url: str,
        trust: Trust,
        households: Iterable[int] | None = None,
        *,
        party: str | None = None,
        username: str | None = None,
        password: str | None = None,
        ca_file: _File | None = None,
        cert_file: _File | None = None,
        key_file: _File | None = None,
        logins: Mapping[str, Access] | None = None,
        url_map: Mapping[str, str] | None = None,
        state_dir: _File | None = None,
        market: str | None = None,
        topic_prefix: str = DEFAULT_TOPIC_PREFIX,
        legacy: bool = False,
        timeout: float = 15.0,
        grace: float = 2.0,
        max_events: int = 10_000,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        _check_seconds("timeout", timeout)
        _check_seconds("grace", grace)
        if not isinstance(max_events, int) or max_events < 1:
            raise InputError(f"max_events must be a whole number from 1 up, not {max_events!r}.")
        access = Access(username, password, _path(ca_file), _path(cert_file), _path(key_file))
        brokers = Brokers(url, access, logins or {}, url_map or {})

        self._events = EventQueue(max_events, clock)
        announcements = AnnouncementFeed(
            trust,
            Refusals(clock, self._events.put),
            legacy=legacy,
            clock=clock,
            market=market,
            households=households,
            party=party,
            on_event=self._events.put,
        )
        self._listener = Listener(
            brokers,
            topic_prefix,
            announcements,
            self._events,
            whole_market=households is None,
            legacy=legacy,
            clock=clock,
            grace=grace,
        )
        self._verifier = announcements.verifier
        self._broker, self._state_dir = brokers.home.name, _path(state_dir)
        self._clock, self._timeout, self._grace = clock, timeout, grace
        self._started = self._closed = False
        self._starting = threading.RLock()

    def start(self) -> Self:
        """Connect, and return once membership is known. If that fails, close and raise why."""
        with self._starting:
            if self._closed:
                raise EcoGridError("This subscriber is closed. Make a new one.")
            if not self._started:
                try:
                    self._listener.start(self._state_dir, self._timeout)
                except BaseException:
                    self.close()
                    raise
                self._started = True
        return self

    def close(self) -> None:
        """Disconnect. Iteration ends once the events that are already queued have been read."""
        self._listener.stopping.set()
        with self._starting:
            if not self._closed:
                self._closed = True
                self._listener.stop()
                self._events.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Subscriber of {self._broker}>"

    @property
    def streams(self) -> tuple[Stream, ...]:
        """Every stream that is announced, whether or not it is followed."""
        return self._membership().streams

    @property
    def portfolio(self) -> tuple[int, ...] | None:
        """The party's households as last announced. None for the whole market."""
        return self._membership().portfolio

    @property
    def behind(self) -> bool:
        """Whether answers have stopped, because the membership cannot be shown to be current."""
        return self._settled().behind

    def resolve(self, household: int, at: datetime | None = None) -> Stream | None:
        """The stream that a household follows at an instant, by default now."""
        return self._settled().resolve(household, at)

    def resolve_many(
        self, households: Iterable[int], at: datetime | None = None
    ) -> list[Stream | None]:
        """`resolve` for a fleet, in the order given, all from the same announcements."""
        return self._settled().resolve_many(households, at)

    def timeline(self, household: int) -> list[Membership]:
        """A household's announced memberships, in order of time."""
        return self._settled().timeline(household)

    def price(self, household: int, at: datetime | None = None) -> Price | None:
        """The final price of a household at an instant, by default now. None if it is unknown."""
        try:
            if stream := self.resolve(household, at):
                self._await_prices([stream], [PriceKind.RTM])
            now = self._clock.now()
            instant = now if at is None else to_utc(at)
            stream = self.resolve(household, instant)
        except (MembershipBehindError, ExpiredError) as error:
            self._raise_unless_behind(error)
            return None
        return self._listener.prices.book.price(stream.id, instant, now) if stream else None

    def forecast(
        self, household: int, step: timedelta | None = None, until: datetime | None = None
    ) -> list[Price]:
        """The best known prices from the one in force on, across planned moves, with any gaps.

        With `step`, each is the time-weighted mean of one wholly known step of the clock, the
        first over what is left of it. The last is the last that begins before `until`.
        """
        try:
            ahead = self._ahead(household, self._clock.now())
            self._await_prices([membership.stream for membership in ahead], list(PriceKind))
            now = self._clock.now()
            ahead = self._ahead(household, now)
        except (MembershipBehindError, ExpiredError) as error:
            self._raise_unless_behind(error)
            return []
        forecast: list[Price] = []
        for membership in ahead:
            prices = self._listener.prices.book.forecast(membership.stream.id, now)
            if prices:
                # The price in force stays whole, so that it is the one that `price` gives.
                start = membership.start if membership.start > now else prices[0].start
                forecast += clip(prices, start, membership.end)
        return resample(forecast, now, step, until)

    def wake_with(self, wake: Callable[[], None]) -> None:
        """For an event loop: `wake` is called, on any thread, when an event finds none waiting."""
        self._events.wake = wake

    def next_event(self, timeout: float | None = None) -> Event | None:
        """The next event. None after `timeout` seconds without one, or when closed."""
        if not self._closed:
            self._membership()
        return self._events.get(timeout)

    def __iter__(self) -> Iterator[Event]:
        while event := self.next_event():
            yield event

    def _membership(self) -> Verifier:
        if not self._started:
            raise MembershipUnknownError(
                "The subscriber has not been started. Use it in a `with` block, or call start()."
            )
        return self._verifier

    def _settled(self) -> Verifier:
        verifier = self._membership()
        self._listener.await_settled()
        return verifier

    def _raise_unless_behind(self, error: EcoGridError) -> None:
        """Being behind makes a price unknown, even once the membership has expired as well."""
        if isinstance(error, ExpiredError) and not self._verifier.behind:
            raise error

    def _ahead(self, household: int, now: datetime) -> list[Membership]:
        return [each for each in self.timeline(household) if each.end is None or each.end > now]

    def _await_prices(self, streams: Sequence[Stream], kinds: Sequence[PriceKind]) -> None:
        """Just after a move that was not planned, the new stream's prices are still under way."""
        prices = self._listener.prices
        if not self._closed and not all(prices.follows(stream.id) for stream in streams):
            self._listener.follower.await_subscriptions(self._verifier.state.index, self._grace)
        channels = [(stream.id, kind) for stream in streams for kind in kinds]
        if any(map(prices.awaits, channels)):
            prices.await_retained(channels)


def _path(file: _File | None) -> Path | None:
    return None if file is None else Path(file)


def _check_seconds(name: str, seconds: float) -> None:
    if not (isinstance(seconds, int | float) and math.isfinite(seconds) and seconds > 0):
        raise InputError(f"The {name} must be a number of seconds above zero, not {seconds!r}.")
