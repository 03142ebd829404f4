"""A served market on a simulated clock, in which household 7 is on `a` (100) and `b` costs 900.

It uses only what the first release offered, so the tests that build on it can be run against that.
"""

import csv
import shutil
from contextlib import ExitStack
from datetime import timedelta

from ecogrid import EcoGridError, Subscriber
from ecogrid.clock import SimulatedClock
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from support.environment import wait_until
from support.markets import NOON, create_market, edit_settings, trust_of
from support.sieve import Sieve

SECOND, SLOT, YEAR = timedelta(seconds=1), timedelta(minutes=5), timedelta(days=365)


class Scene(ExitStack):
    def __init__(self, folder, **settings):
        super().__init__()
        self.folder, self.clock, self.service = folder, SimulatedClock(NOON), None
        self.market = create_market(folder / "market", self.clock, **settings)
        self.market.streams.add("a", flat=100)
        self.market.streams.add("b", flat=900)
        self.market.assign(7, "a")
        self.trust = trust_of(self.market)
        self.callback(lambda: self.market.close())
        self.callback(self.stop)

    def serve(self):
        self.service = Service(self.market)
        self.service.start()
        wait_until(self.service.ready, "the service")
        self.await_prices()

    def stop(self):
        if self.service:
            self.service.stop()
        self.service = None

    def reopen(self, directory=None, **settings):
        self.stop()
        self.market.close()
        directory = directory or self.market.directory.root
        edit_settings(directory, **settings)
        self.market = Market.open(directory, clock=self.clock)

    def back_up(self):
        self.market.backup(self.folder / "backup")

    def restore(self):
        self.reopen(shutil.copytree(self.folder / "backup", self.folder / "restored"))

    def go(self, by):
        self.clock.advance(by)
        self.await_prices()

    def await_prices(self, at=None):
        at = at or self.clock.now()

        def delivered():
            sent = [self.market.prices.sent(name, at, at + SECOND) for name in "ab"]
            return all(finals and finals[0].delivered for finals in sent)

        wait_until(delivered, f"the prices of {at}")

    def await_deliveries(self):
        newest = "SELECT max(sequence) FROM messages GROUP BY kind, stream"
        unsent = f"SELECT count(*) FROM messages WHERE delivered IS NULL AND sequence IN ({newest})"
        wait_until(lambda: not self.ask(unsent), "the deliveries")

    def move(self, stream="b"):
        """And wait until that has been announced."""
        before = self.archived("changes")
        self.market.assign(7, stream)
        wait_until(lambda: self.archived("changes") > before, "the announcement")

    def archived(self, kind):
        return self.ask(f"SELECT count(*) FROM messages WHERE kind = '{kind}'")

    def ask(self, query):
        with self.market.context.store.read() as db:
            return db.exec_driver_sql(query).scalar()

    def alarms(self):
        return " ".join(alarm.message for alarm in self.market.status().alarms)

    def sieve(self):
        return self.enter_context(Sieve(self.market.settings.broker.port))

    def subscribe(self, through=None, *, trust=None, **options):
        url = self.market.settings.broker.url
        options = {"clock": self.clock, "timeout": 60} | options
        if through:
            url, options["url_map"] = through.url, {url: through.url}
        return self.enter_context(Subscriber(url, trust or self.trust, [7], **options))

    def slots(self, **scope):
        self.market.export.slots(self.folder / "slots.csv", households=[7], **scope)
        with (self.folder / "slots.csv").open(newline="", encoding="utf-8") as file:
            return [*csv.DictReader(file)]


def answer(subscriber):
    """The stream and the price of household 7."""
    try:
        stream, price = subscriber.resolve(7), subscriber.price(7)
    except EcoGridError:
        return "unknown"
    return stream and stream.name, price and price.value


def await_answer(subscriber, *wanted):
    wait_until(lambda: answer(subscriber) == wanted, f"the answer {wanted}")


def await_event(subscriber, name):
    wait_until(lambda: type(subscriber.next_event(0.01)).__name__ == name, name)


def await_behind(subscriber):
    await_event(subscriber, "MembershipBehind")
    assert (answer(subscriber), subscriber.price(7), subscriber.forecast(7)) == (
        "unknown",
        None,
        [],
    )
