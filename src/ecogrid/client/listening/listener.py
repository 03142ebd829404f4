"""The threads behind a `Subscriber`, from the first connection to the last write.

Links only queue what they hear. One thread verifies announcements, which can take seconds.
Another verifies prices and watches the clock, so neither waits for the other.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from ecogrid.client.events import MessageRefused
from ecogrid.client.listening.announcement_feed import AnnouncementFeed
from ecogrid.client.listening.brokers import Brokers
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.listening.follower import Follower
from ecogrid.client.listening.inbox import Delivery, Inbox
from ecogrid.client.listening.links import Links
from ecogrid.client.listening.price_feed import PriceFeed
from ecogrid.client.listening.startup import Startup
from ecogrid.client.state import StateDirectory
from ecogrid.clock import Clock
from ecogrid.errors import EcoGridError
from ecogrid.model.streams import Update
from ecogrid.model.times import to_micros
from ecogrid.wire.limits import MAX_PRICE_BYTES, MIB
from ecogrid.wire.trust import Trust

log = logging.getLogger(__name__)

_GLANCE_SECONDS = 0.1
"""The longest sleep. A clock may be set at any time, and nothing tells us when it is."""
_STARTUP_GLANCE_SECONDS = 0.005


class Listener:
    def __init__(
        self,
        trust: Trust,
        brokers: Brokers,
        topics: Mapping[Update, str],
        announcements: AnnouncementFeed,
        events: EventQueue,
        *,
        whole_market: bool,
        legacy: bool,
        clock: Clock,
        grace: float,
    ) -> None:
        self._home, self._topics = brokers.home, topics
        self._announcements, self._events = announcements, events
        self._clock, self._grace = clock, grace
        self._links = Links(clock, on_message=self._sort, on_event=events.put)
        self.prices = PriceFeed(
            trust,
            brokers,
            self._links,
            legacy=legacy,
            clock=clock,
            grace=grace,
            reserved=topics.values(),
            on_event=events.put,
        )
        self.follower = Follower(self.prices, events, whole_market=whole_market)
        self._announcement_inbox = Inbox(depth=64, size=64 * MIB)
        self._price_inbox = Inbox(depth=64, size=MAX_PRICE_BYTES)
        self._verified = 0
        self._state: StateDirectory | None = None
        self._threads: list[threading.Thread] = []
        self.stopping = threading.Event()

    def start(self, state_dir: Path | None, timeout: float) -> None:
        """Return once membership is known. Call `stop` whether or not this raises."""
        if state_dir is not None:
            self._state = StateDirectory(state_dir)
            self._announcements.resume(self._state)
            self.prices.resume(self._state)
        # The changes first, as the market sends them: they wait, and take effect with their full.
        for update in (Update.CHANGES, Update.FULL):
            self._links.subscribe(self._home, self._topics[update])
        self._spawn("ecogrid-announcements", self._verify_announcements)
        self._await_membership(timeout)
        self._look(news=True)
        self._spawn("ecogrid-prices", self._verify_prices)
        self.prices.await_retained()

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
        announced = delivery.broker == self._home.name and delivery.topic in self._topics.values()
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

    def _verify_announcements(self) -> None:
        deliveries, received = self._announcement_inbox.take()
        while deliveries and not self.stopping.is_set():
            self._hand(deliveries.pop(0), self._announcements.take)
            self._announcements.save()
            self._price_inbox.arrival.set()
        self._verified = received
        if not self.stopping.is_set():
            self._announcement_inbox.arrival.wait()

    def _verify_prices(self) -> None:
        deliveries, _ = self._price_inbox.take()
        market = self._announcements.verifier.market
        for delivery in deliveries:
            self._hand(delivery, lambda each: self.prices.take(each, market))
        if deliveries:
            self.prices.save()
        due = self._look(news=self.prices.give_up() or bool(deliveries))
        seconds = (due - to_micros(self._clock.now())) / 1e6
        self._price_inbox.arrival.wait(min(max(seconds, 0.001), _GLANCE_SECONDS))

    def _hand(self, delivery: Delivery, take: Callable[[Delivery], None]) -> None:
        """A fault of ours on one message must not cost the messages behind it."""
        try:
            take(delivery)
        except Exception as fault:
            log.exception("A message on %s could not be read.", delivery.topic)
            error = EcoGridError(f"The message could not be read ({type(fault).__name__}).")
            self._events.put(MessageRefused(self._clock.now(), delivery.topic, error))

    def _look(self, *, news: bool) -> int:
        index, expires = self._announcements.verifier.in_force
        assert index is not None
        return self.follower.look(index, expires, self._clock.now(), news=news)
