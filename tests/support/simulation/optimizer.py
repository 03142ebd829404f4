"""A real `Subscriber` without its threads, and the checks on what it answers."""

from unittest.mock import patch

from ecogrid import Subscriber
from ecogrid.client.events import MembershipBehind, MembershipExpired, MembershipRestored
from ecogrid.exceptions import ExpiredError, MembershipUnknownError, OutsidePortfolioError
from support.markets import NOON
from support.simulation.operator import HOUSEHOLDS, OUTSIDE
from support.simulation.world import Line, Violation, WrongClock

UNKNOWN = "unknown"


class Optimizer:
    def __init__(self, name, world, operator, trust, *, state_dir=None, **options):
        self.name, self._world, self._operator = name, world, operator
        self._trust, self._state_dir, self._options = trust, state_dir, options
        self.clock, self.line = WrongClock(world), Line(world)
        self.households = options.get("households") or HOUSEHOLDS
        self.party = options.get("party")
        self._subscriber = None

    def step(self):
        """One that cannot start tries again at the next step, as a supervisor would have it."""
        if self._subscriber is None and not self._start():
            return
        # What one round asks for is there for the next.
        for _ in range(2):
            self._subscriber._listener.verify_announcements()
            self._subscriber._listener.verify_prices()
        while event := self._subscriber.next_event(0):
            if isinstance(event, MembershipBehind | MembershipExpired | MembershipRestored):
                self._warned = not isinstance(event, MembershipRestored)

    def stop(self):
        if self._subscriber:
            self._subscriber.close()
        self._subscriber = None

    def answer(self, household):
        """The name of its stream, and its price."""
        try:
            if self._subscriber is None:
                return UNKNOWN, None
            stream = self._subscriber.resolve(household)
        except OutsidePortfolioError:
            return OUTSIDE, None
        except ExpiredError:
            return UNKNOWN, None
        except MembershipUnknownError:
            if self._subscriber.price(household) or self._subscriber.forecast(household):
                raise Violation("answer", f"{self.name} is behind, and gives prices") from None
            return UNKNOWN, None
        return stream and stream.name, self._subscriber.price(household)

    def check(self, bound):
        """It may be as old as `bound` before the newest prices that it took, and no older."""
        now, versions = self.clock.now(), self._operator.versions
        ends = [version.since for version in versions[1:]] + [self._world.time]
        for household in self.households:
            stream, price = self.answer(household)
            if self._subscriber and self._warned != (stream == UNKNOWN):
                raise Violation("event", f"{self.name} answers {stream}, against its last event")
            if stream == UNKNOWN:
                continue
            recent = [
                v for v, end in zip(versions, ends, strict=True) if end >= self._heard - bound
            ]
            if stream not in {version.stream(household, now, self.party) for version in recent}:
                raise Violation("answer", f"{self.name} has {household} on {stream}")
            if price and not any(
                (each.stream, each.value) == (stream, price.value) and each.start <= now < each.end
                for each in self._operator.signed
            ):
                raise Violation("answer", f"{self.name} gives {household} the price {price}")

    def _start(self):
        url = self._operator.market.settings.broker.url
        subscriber = Subscriber(url, self._trust, clock=self.clock, grace=1e-7, **self._options)
        listener, self._heard, self._warned = subscriber._listener, NOON, False
        accept = listener.prices.book.accept

        def spy(message, *others):
            new = accept(message, *others)
            issued = self._operator.issued_at.get((message.stamp.sequence, message.stamp.issued))
            self._heard = max(self._heard, issued or NOON)
            return new

        listener.prices.book.accept = spy
        with patch("ecogrid.client.listening.links.open_link", self.line.open):
            listener.open(self._state_dir)
        listener.verify_announcements()
        if not listener._announcements.whole:
            subscriber.close()
            return False
        subscriber._started, self._subscriber = True, subscriber
        return True
