"""The market, what its operator does to it, and a diary of what it had and sent."""

import re
import shutil
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import update

from ecogrid.errors import InputError
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.confirmer import Confirmer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.portfolio_announcer import PortfolioAnnouncer
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.market.issuing.retention import prune
from ecogrid.market.leader_lock import begin_epoch
from ecogrid.market.market import Market
from ecogrid.market.store import tables
from ecogrid.model.streams import PriceKind
from support.markets import edit_settings
from support.simulation.world import Violation, WrongClock

FLAT = {"a": 100, "b": 900}
HOUSEHOLDS = (7, 8, 9)
PARTY, OUTSIDE = "heatco", "outside"
_PRICE = re.compile(r'<price from="([^"]+)"[^>]* to="([^"]+)">([^<]+)<')


@dataclass(frozen=True)
class Version:
    """What the store held from a true instant on."""

    since: datetime
    timelines: dict
    portfolio: tuple

    def stream(self, household, at, party=None):
        if party and household not in self.portfolio:
            return OUTSIDE
        begun = [m for m in self.timelines[household] if m.start <= at]
        return next((m.stream.name for m in begun if m.end is None or at < m.end), None)


@dataclass(frozen=True)
class Signed:
    """A final price, as it stood in an `rtm` message."""

    stream: str
    start: datetime
    end: datetime
    value: Decimal


class _FinalPricesOnly(Publisher):
    """Forecasts are most of a market's messages, so most seeds do without.

    One `hourly` stays, because it shows in the archive that a slot has begun.
    """

    def _may_be_due(self, catalogue, stream, kind, window):
        wanted = kind is PriceKind.RTM or (kind, stream.name) == (PriceKind.HOURLY, "a")
        return wanted and super()._may_be_due(catalogue, stream, kind, window)


class Operator:
    def __init__(self, world, template, folder, *, forecasts, portfolios):
        self._has_party = portfolios
        self._publishing = Publisher if forecasts else _FinalPricesOnly
        self._world, self._folder = world, folder
        self.clock = WrongClock(world)
        self.versions = []
        self.entered = defaultdict(list)
        """By stream: the start, end and value of each price that was set."""
        self.signed = set()
        self.issued_at = {}
        """The true time at which each `rtm` was issued, by its sequence and its date."""
        self.announcer_stuck = False
        self.serving = False
        self._kept = set()
        """Those of `signed` that no restore has lost."""
        self._revoked = set()
        self._backup = None
        self._copies = 0
        self._open(self._copy(template))
        self._names = {s.announced.rtm_topic: s.name for s in self.market.streams.list()}
        self.start()

    @property
    def slot(self):
        return self.market.settings.market.slot

    def start(self):
        context, keys = self.market.context, self.market.keys
        self._outbox = Outbox(context, begin_epoch(context))
        self._announcer = Announcer(context, keys, self._outbox)
        self._confirmer = Confirmer(context, keys, self._announcer)
        self._portfolios = PortfolioAnnouncer(context, keys, self._outbox)
        self._publisher = self._publishing(context, keys, self._outbox)
        self.serving = True

    def stop(self):
        if self.serving:
            with self.market.context.store.write() as db:
                db.execute(update(tables.market).values(heartbeat=self.clock.now()))
        self.serving = False
        self._world.forget_unsent()

    def step(self):
        """One round of each of the leader's loops. False if it issues nothing."""
        if not self.serving or not self.signer_is_accepted():
            return False
        if not self.announcer_stuck:
            if self._announcer.full_due():
                self._announcer.issue_full()
            elif self._announcer.changes_due():
                self._announcer.issue_changes()
            self._portfolios.issue_all()
        own = self._portfolios.unsent()
        for message in own:
            self._check_extent(message)
        messages = [*self._confirmer.step(), *own, *self._publisher.step()]
        for message in messages:
            if message.topic.endswith(".rtm"):
                self._note_prices(message)
        taken = self._world.publish(messages)
        if deliveries := [(m.receipt, self.clock.now()) for m in taken if m.receipt]:
            self._outbox.record_deliveries(deliveries)
        if any(m.receipt and "~party" in m.topic for m in taken):
            with self.market.context.store.write() as db:
                portfolio_archive.record_deliveries(db, deliveries)
        return True

    def prune(self):
        """No run lasts as long as the retention."""
        if self.serving and prune(self.market.context, self._outbox):
            raise Violation("archive", "messages were deleted before their time")

    def move(self, household, stream, delay, length):
        start = self.clock.now() + delay
        times = {"start": start, "end": length and start + length}
        if stream:
            self.market.assign(household, stream, **times)
        else:
            self.market.unassign(household, **times)
        self._note_version()

    def give_or_take(self, household):
        held = household in self.versions[-1].portfolio
        self.market.parties.change_portfolio(PARTY, **{"remove" if held else "add": [household]})
        self._note_version()

    def set_price(self, stream, value, delay, length):
        start = self.clock.now() + delay
        # A slot that is final already is refused.
        with suppress(InputError):
            self.market.prices.set(stream, value, start=start, end=start + length)
            self.entered[stream].append((start, start + length, value))

    def rotate(self, *, revoke):
        keys = self.market.keys
        old = keys.signer().certificate.serial_number
        try:
            keys.rotate()
        except InputError:  # By a clock that is before the CA's time.
            return
        if revoke:
            keys.revoke(old)
            self._revoked.add(old)

    def needs_rotation(self):
        revoked = self.market.keys.signer().certificate.serial_number in self._revoked
        return revoked or not self.signer_is_accepted()

    def signer_is_accepted(self):
        try:
            self.market.keys.accepted_signer()
        except InputError:
            return False
        return True

    def back_up(self):
        self._copies += 1
        self._backup = self._folder / f"backup{self._copies}", set(self._kept)
        self.market.backup(self._backup[0])

    def restore(self):
        """As the runbook has it."""
        self.close()
        self._open(self._copy(self._backup[0]))
        self._kept = set(self._backup[1])
        self.start()
        if self.needs_rotation():
            self.rotate(revoke=False)

    def change_slot(self, seconds):
        self.close()
        edit_settings(self.market.directory.root, market={"slot_seconds": seconds})
        self._open(self.market.directory.root)
        self.start()

    def close(self):
        self.stop()
        self.market.close()

    def _copy(self, directory):
        shutil.rmtree(self._folder / "market", ignore_errors=True)
        return shutil.copytree(directory, self._folder / "market")

    def _open(self, directory):
        self.market = Market.open(directory, clock=self.clock, who="operator")
        self._note_version()

    def _note_version(self):
        timelines = {household: self.market.timeline(household) for household in HOUSEHOLDS}
        portfolio = self.market.parties.portfolio(PARTY) if self._has_party else ()
        self.versions.append(Version(self._world.time, timelines, portfolio))

    def _check_extent(self, message):
        named = set(map(int, re.findall(rb'dsoInstallNumber="(\d+)"', message.payload or b"")))
        if others := named.intersection(HOUSEHOLDS).difference(self.versions[-1].portfolio):
            raise Violation("privacy", f"{message.topic} names {others}")

    def _note_prices(self, message):
        stream, text = self._names[message.topic], message.payload.decode()
        issued = datetime.fromisoformat(re.search("<issued>([^<]+)", text)[1])
        self.issued_at[message.receipt.sequence, issued] = self._world.time
        for start, end, value in _PRICE.findall(text):
            new = Signed(stream, *map(datetime.fromisoformat, (start, end)), Decimal(value))
            for old in self._kept - {new}:
                if old.stream == stream and old.start < new.end and new.start < old.end:
                    raise Violation("final price", f"{old} was sent again as {new}")
            if not self._was_entered(new):
                raise Violation("final price", f"nobody entered {new}")
            self._kept.add(new)
            self.signed.add(new)

    def _was_entered(self, price):
        """A price that is set is widened to whole slots."""
        slot = timedelta(minutes=15)
        return price.value == FLAT[price.stream] or any(
            value == price.value and start - slot < price.start < end + slot
            for start, end, value in self.entered[price.stream]
        )
