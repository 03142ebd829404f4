"""A real service, broker and subscriber, taken through simulated days as fast as they can go."""

from contextlib import ExitStack
from datetime import timedelta

from ecogrid.clock import SimulatedClock
from ecogrid.market import archive
from ecogrid.market.service import Service
from ecogrid.model.streams import Update
from support.environment import wait_until
from support.markets import DAY, HOUR, NOON, series
from support.serving import stocked_market, subscriber

HOUSEHOLDS = range(1, 51)


class Ageing(ExitStack):
    """Each day has new day-ahead prices and a move, and each slot is checked at the subscriber."""

    def __init__(self, directory, slot, retention_days, full_every=HOUR):
        """Time between two `full`s that is much over `full_every` ages no message."""
        super().__init__()
        self.clock, self._slot, self._full_every = SimulatedClock(NOON), slot, full_every
        self.days = self.slots = 0
        self.market = self.enter_context(
            stocked_market(
                directory,
                clock=self.clock,
                market={"slot_seconds": slot // timedelta(seconds=1), "lead_seconds": 0},
                announcements={"full_every_seconds": full_every // timedelta(seconds=1)},
                store={"retention_days": retention_days},
            )
        )
        self.market.assign(HOUSEHOLDS, "spot")
        self.service = self.enter_context(Service(self.market))
        self._optimizer = self.enter_context(subscriber(self.market, HOUSEHOLDS))

    def live(self, days, step=None):
        """With a `step` longer than a slot, the clock skips the slots in between."""
        step = step or self._slot
        for _ in range(days):
            self.days += 1
            values = [self.days * 100 + hour for hour in range(24)]
            self.market.prices.put("spot", series(self.clock.now() + HOUR, HOUR, *values))
            moved = HOUSEHOLDS[1 + self.days % (len(HOUSEHOLDS) - 1)]
            self.market.assign(moved, "peak", end=self.clock.now() + DAY / 2)
            for _ in range(DAY // step):
                self.clock.advance(step)
                self.slots += 1
                wait_until(self._slot_has_arrived, f"the price of {self.clock.now()}")
                wait_until(self._full_is_fresh, f"the `full` of {self.clock.now()}")
            while self._optimizer.next_event(0):
                pass

    def _full_is_fresh(self):
        with self.market.context.store.read() as db:
            return self.clock.now() - archive.latest(db, Update.FULL).issued < self._full_every

    def _slot_has_arrived(self):
        price = self._optimizer.price(HOUSEHOLDS[0])
        return price is not None and price.start == self.clock.now()
