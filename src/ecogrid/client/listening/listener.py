"""The threads behind a `Subscriber`, from the first connection to the last write.

Links only queue what they hear. One thread verifies announcements, which can take seconds.
Another verifies prices and confirmations and watches the clock, so neither waits for the other.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from ecogrid.client.events import MessageRefused
from ecogrid.client.lag import find_doubt
from ecogrid.client.listening.announcement_feed import AnnouncementFeed
from ecogrid.client.listening.brokers import Brokers
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.listening.follower import Follower
from ecogrid.client.listening.inbox import Delivery, Inbox
from ecogrid.client.listening.links import Links
from ecogrid.client.listening.price_feed import PriceFeed
from ecogrid.client.listening.refusals import Route
from ecogrid.client.listening.repeats import Backoff, ClockSteps
from ecogrid.client.listening.startup import Startup
from ecogrid.client.state import StateDirectory
from ecogrid.clock import Clock
from ecogrid.errors import EcoGridError
from ecogrid.model.messages import Confirmation
from ecogrid.model.streams import Update, membership_topic, party_topic
from ecogrid.model.times import to_micros
from ecogrid.transport.topics import check_topic, confirmation_topic, crl_topic, portfolios_topic
from ecogrid.wire.limits import MAX_PRICE_BYTES, MIB

log = logging.getLogger(__name__)

_GLANCE_SECONDS = 0.1
"""The longest sleep. A clock may be set at any time, and nothing tells us when it is."""
_STARTUP_GLANCE_SECONDS = 0.005


class Listener:
    def __init__(
        self,
        brokers: Brokers,
        prefix: str,
        announcements: AnnouncementFeed,
        events: EventQueue,
        *,
        whole_market: bool,
        legacy: bool,
        clock: Clock,
        grace: float,
    ) -> None:
        self._home = brokers.home
        party = announcements.verifier.party
        own = prefix if party is None else party_topic(party, prefix)
        self._topics = {update: membership_topic(update, own) for update in Update}
        self._confirmations = (confirmation_topic if party is None else portfolios_topic)(prefix)
        self._crls = crl_topic(prefix)
        check_topic(self._topics[Update.CHANGES])
        self._announcements, self._events = announcements, events
        self._clock, self._grace = clock, grace
        self._links = Links(clock, on_message=self._sort, on_event=events.put)
        self.prices = PriceFeed(
            announcements.verifier,
            brokers,
            self._links,
            announcements.refusals,
            legacy=legacy,
            clock=clock,
            grace=grace,
            reserved=[*self._topics.values(), self._confirmations, self._crls],
            on_event=events.put,
        )
        self.follower = Follower(self.prices, events, whole_market=whole_market, grace=grace)
        self._steps, self._changes_asked, self._full_asked = ClockSteps(), Backoff(0.25), Backoff(1)
        self._announcement_inbox = Inbox(depth=64, size=64 * MIB)
        self._price_inbox = Inbox(depth=64, size=MAX_PRICE_BYTES)
        self._verified = 0
        self._state: StateDirectory | None = None
        self._threads: list[threading.Thread] = []
        self.stopping = threading.Event()

    def start(self, state_dir: Path | None, timeout: float) -> None:
        """Return once membership is known. Call `stop` whether or not this raises."""
        self.open(state_dir)
        self._spawn("ecogrid-announcements", self._wait_for_announcements)
        self._await_membership(timeout)
        self.verify_prices(news=True)
        self._spawn("ecogrid-prices", self._wait_for_prices)
        self.prices.await_retained()
        self.follower.forecasts.await_first_look()

    def open(self, state_dir: Path | None) -> None:
        """Load the state and subscribe. What comes waits for the two `verify_` methods."""
        if state_dir is not None:
            self._state = StateDirectory(state_dir)
            self._announcements.resume(self._state)
            self.prices.resume(self._state)
        # The changes before their full, as the market sends them: they take effect together.
        changes, full = self._topics[Update.CHANGES], self._topics[Update.FULL]
        for topic in (self._crls, self._confirmations, changes, full):
            self._links.subscribe(self._home, topic)

    def await_settled(self) -> None:
        """Block for the moment in which what is missing may be the very next message."""
        verifier = self._announcements.verifier
        if verifier.behind:
            deadline = time.monotonic() + self.follower.settling_seconds(verifier.state)
            while verifier.behind and not self.follower.has_lapsed and time.monotonic() < deadline:
                if self.stopping.wait(_STARTUP_GLANCE_SECONDS):
                    return

    def stop(self) -> None:
        self.stopping.set()
        self._announcement_inbox.arrival.set()
        self._price_inbox.arrival.set()
        for thread in self._threads:
            thread.join()
        self._links.close()
        self.prices.give_up(everything=True)
        if self._state:
            self._announcements.save()
            self.prices.save()
            self._state.close()

    def _await_membership(self, timeout: float) -> None:
        startup = Startup(self._announcements, self._home, self._topics, self._grace, timeout)
        deadline, inbox = time.monotonic() + timeout, self._announcement_inbox
        in_time = 0
        while not self.stopping.wait(_STARTUP_GLANCE_SECONDS):
            link = self._links.state(self._home.name)
            if startup.is_over(link, idle=self._verified == inbox.received):
                # What made it so may not be on the disk yet.
                self._await_verified(inbox.received)
                return
            # What came in time counts, however long a large market takes to verify.
            if time.monotonic() < deadline:
                in_time = inbox.received
            elif self._verified >= in_time:
                startup.time_out(link)
                return
        raise EcoGridError("The subscriber was closed while it was starting.")

    def _await_verified(self, count: int) -> None:
        while self._verified < count and not self.stopping.wait(_STARTUP_GLANCE_SECONDS):
            continue

    def _sort(self, delivery: Delivery) -> None:
        topics = *self._topics.values(), self._crls
        announced = delivery.broker == self._home.name and delivery.topic in topics
        (self._announcement_inbox if announced else self._price_inbox).put(delivery)

    def _spawn(self, name: str, step: Callable[[], None]) -> None:
        def run() -> None:
            while not self.stopping.is_set():
                try:
                    step()
                except Exception:
                    log.exception("The thread %s met an error, and goes on.", name)
                    self.stopping.wait(1)

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()

    def verify_announcements(self) -> None:
        feed = self._announcements
        deliveries, received = self._announcement_inbox.take()
        while deliveries and not self.stopping.is_set():
            delivery = deliveries.pop(0)
            self._hand(delivery, feed.revoke if delivery.topic == self._crls else feed.take)
            self._price_inbox.arrival.set()
            feed.save()
        self._verified = received

    def verify_prices(self, *, news: bool = False) -> int:
        """And report what has changed. Returns when something next will, in microseconds."""
        feed = self._announcements
        dropped = self.prices.drop_revoked()
        deliveries, _ = self._price_inbox.take()
        for delivery in deliveries:
            confirms = (delivery.broker, delivery.topic) == (self._home.name, self._confirmations)
            self._hand(delivery, feed.confirm if confirms else self.prices.take)
        if deliveries or dropped:
            self.prices.save()
        self._ask_again({*dropped, *self._wanted_again()})
        news = self.prices.give_up() or news or bool(deliveries or dropped)
        had_lapsed = self.follower.has_lapsed
        next_change = self.follower.look(feed.verifier.state, self._clock.now(), news=news)
        if had_lapsed and not self.follower.has_lapsed:
            # What lost announcements may have lost prices too, and a `daily` comes once a day.
            self._ask_again(self.prices.routes)
        return next_change

    def _ask_again(self, routes: Iterable[Route]) -> None:
        for route in routes:
            self._announcements.refusals.asking_again(route)
            self._links.replay(*route)

    def _wanted_again(self) -> list[Route]:
        """What a wrong clock made us refuse, and what we have reason to think was lost."""
        state, now, steady = self._announcements.verifier.state, self._clock.now(), time.monotonic()
        stepped, doubt = self._steps.has_stepped(now, steady), find_doubt(state, now)
        topics = []
        if self._changes_asked.is_due(doubt is not None, steady):
            topics += [self._confirmations, self._topics[Update.CHANGES]]
        named = state.confirmation.full_bytes if isinstance(state.confirmation, Confirmation) else 0
        size = max(named, self._announcements.full_bytes)
        lacks_full = doubt is not None and (doubt.lacks_full or bool(state.waiting))
        # The one that is being verified may be it.
        verifying = lacks_full and self._verified < self._announcement_inbox.received
        if not verifying and self._full_asked.is_due(lacks_full, steady, size):
            topics.append(self._topics[Update.FULL])
        refused = self._announcements.refusals.by_the_clock() if stepped else []
        return [*refused, *((self._home.name, topic) for topic in topics)]

    def _wait_for_announcements(self) -> None:
        self.verify_announcements()
        if not self.stopping.is_set():
            self._announcement_inbox.arrival.wait()

    def _wait_for_prices(self) -> None:
        seconds = (self.verify_prices() - to_micros(self._clock.now())) / 1e6
        self._price_inbox.arrival.wait(min(max(seconds, 0.001), _GLANCE_SECONDS))

    def _hand(self, delivery: Delivery, take: Callable[[Delivery], None]) -> None:
        """A fault of ours on one message must not cost the messages behind it."""
        try:
            take(delivery)
        except Exception as fault:
            log.exception("A message on %s could not be read.", delivery.topic)
            error = EcoGridError(f"The message could not be read ({type(fault).__name__}).")
            self._events.put(MessageRefused(self._clock.now(), delivery.topic, error))
