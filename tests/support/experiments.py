"""Design files, and a market that issues its messages with no broker."""

import csv

import tomlkit

from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.model.times import floor_time
from support.markets import MINUTE, NOON

ARMS = [
    {"name": "control", "stream": "spot", "control": True},
    {"name": "dear", "stream": "high"},
]
CROSSOVER = {"design": "crossover", "duration": None, "period": "1h", "washout": "30m"}


def populate(market, households=range(1, 7)):
    """Three flat streams, with the households on `spot`."""
    for name, price in (("spot", 500), ("high", 900), ("low", "-12.50")):
        market.streams.add(name, flat=price)
    market.assign(households, "spot")
    return market


def write_design(folder, **settings):
    """Two parallel arms from 13:00 to 15:00, unless `settings` differ. None leaves one out."""
    usual = {"name": "trial", "seed": 1, "start": "2027-01-12T13:00", "duration": "2h"}
    design = usual | {"households": {"stream": "spot"}, "arms": ARMS} | settings
    path = folder / "design.toml"
    path.write_text(tomlkit.dumps({k: v for k, v in design.items() if v is not None}))
    return path


def course(market, household):
    """A household's timeline as (stream, from, until), in minutes after noon."""
    return [
        (m.stream.name, (m.start - NOON) / MINUTE, m.end and (m.end - NOON) / MINUTE)
        for m in market.timeline(household)
    ]


def first_in(plan, *arms):
    return next(each.household for each in plan.participants if each.arms == arms)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Issuer:
    """The publisher and the announcer, stepped by hand."""

    def __init__(self, market):
        self.outbox, self._market = Outbox(market.context), market
        self._parts = [
            part(market.context, market.keys, self.outbox) for part in (Announcer, Publisher)
        ]

    def step(self, *, delivered=True):
        receipts = [m.receipt for part in self._parts for m in part.step() if m.receipt]
        if delivered and receipts:
            self.outbox.record_deliveries([(r, self._market.clock.now()) for r in receipts])

    def run(self, slots, *, delivered=True):
        """Go on to the start of a later slot, issuing each price a minute ahead."""
        clock, settings = self._market.clock, self._market.settings.market
        for _ in range(slots):
            following = floor_time(clock.now(), settings.slot) + settings.slot
            clock.set(following - settings.lead)
            self.step(delivered=delivered)
            clock.set(following)
