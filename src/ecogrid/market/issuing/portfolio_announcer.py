"""Decides which portfolios are due an announcement, and confirms in every slot what is current."""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import islice

from sqlalchemy import Connection

from ecogrid.market.context import Context
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.outbox import Outbox, Outgoing, Receipt
from ecogrid.market.issuing.portfolio_issuer import AT_ONCE, PortfolioIssuer, serial_of
from ecogrid.market.issuing.portfolio_ledger import Entry, Ledger
from ecogrid.market.keys import Keys
from ecogrid.model.messages import PortfolioConfirmation
from ecogrid.model.streams import Update, membership_topic, party_topic
from ecogrid.model.times import EPOCH, floor_time
from ecogrid.transport.topics import portfolios_topic
from ecogrid.wire.confirmations import write_portfolio_confirmation

_RENEWALS = 4
"""In one time of expiry. The confirmations show that an older `full` is still current."""
_LOOKS = 1000
"""For `full`s that have grown old, in the time between two renewals."""


class PortfolioAnnouncer:
    """One thread may issue `changes` while another issues `full`s."""

    def __init__(
        self, context: Context, keys: Keys, outbox: Outbox, *, afresh: bool = True
    ) -> None:
        """`afresh` issues all again: what the store holds may be older than what readers have."""
        self._context, self._keys = context, keys
        self._issuer = PortfolioIssuer(context, keys, outbox)
        self._ledger = Ledger(context.settings, afresh=afresh)
        self._lock = threading.Lock()
        settings = context.settings.announcements
        renewal = max(settings.full_every_seconds, settings.expiry_seconds / _RENEWALS)
        self._renewal = timedelta(seconds=renewal)
        self._handed_over: dict[int, int] = {}
        self._refused: dict[int, tuple[int, str]] = {}
        self._queue: deque[int] = deque()
        self._ranked_for: tuple[object, ...] = ()
        self._confirmed_slot: datetime | None = None
        self._held_since: datetime | None = None

    def step(self) -> list[Outgoing]:
        """Issue whatever is due, and return what has not been handed over yet."""
        self.issue_all()
        return self.unsent()

    def issue_all(self) -> None:
        while self.issue_changes() or self.issue_fulls():
            pass

    def issue_changes(self) -> bool:
        """For a few of the portfolios that a move has touched. False if there are none."""
        with self._current() as (_, ledger):
            entries = ledger.entries
            ledger.moved = {k for k in ledger.moved if k in entries and entries[k].lacks_changes}
            ready = (key for key in ledger.moved if not entries[key].lacks_full)
            due = heapq.nsmallest(AT_ONCE, ready, key=lambda key: entries[key].moved)
        if due and (outgrown := self._issuer.issue_changes(due)):
            with self._lock:
                for key in outgrown:
                    ledger.outgrow(key)
        return bool(due)

    def issue_fulls(self, give_way: Callable[[], None] = lambda: None) -> bool:
        """For a few of the portfolios that are due one, the most pressing. False if none is."""
        with self._current() as (_, ledger):
            change, due = ledger.change, self._due_fulls()
        if due:
            refused = self._issuer.issue_fulls(due, give_way)
            with self._lock:
                for key in due:
                    self._refused.pop(key, None)
                self._refused |= {key: (change, why) for key, why in refused.items()}
        return bool(due)

    def problems(self) -> dict[str, str]:
        """By party, why its announcements cannot be issued."""
        with self._lock:
            entries = self._ledger.entries
            names = {entries[k].portfolio.name: v for k, v in self._refused.items() if k in entries}
        return {name: f"The party {name!r} is told nothing. {v[1]}" for name, v in names.items()}

    def unsent(self) -> list[Outgoing]:
        """The topics to clear, the new announcements of any process, and a confirmation if due."""
        with self._current() as (db, ledger):
            outgoing = [
                Outgoing(self._context.settings.broker.url, self._topic(each.name, update), None)
                for each in ledger.closed
                for update in Update
            ]
            entries = [ledger.entries[key] for key in sorted(ledger.news) if key in ledger.entries]
            # One that is out of date may name a household that has been taken from the party.
            entries = [entry for entry in entries if not entry.lacks_full]
            outgoing += [message for entry in entries for message in self._messages(db, entry)]
            outgoing += self._confirmation()
            self._handed_over |= {e.portfolio.key: e.full.sequence for e in entries if e.full}
            ledger.closed, ledger.news = [], set()
        return outgoing

    @contextmanager
    def _current(self) -> Iterator[tuple[Connection, Ledger]]:
        with self._lock, self._context.store.read() as db:
            self._ledger.catch_up(db)
            yield db, self._ledger

    def _due_fulls(self) -> list[int]:
        """The first few. Ranking thousands is slow, so a move alone does not bring it about."""
        ledger = self._ledger
        if not ledger.entries:
            return []
        now, serial = self._context.clock.now(), serial_of(self._keys.signer())
        earliest, latest = now - self._renewal, now + self._renewal

        def rank(key: int) -> int:
            """Those with news go first, and of them the latest. 0 is not due."""
            entry, refusal = ledger.entries.get(key), self._refused.get(key)
            if entry is None or (refusal and refusal[0] == ledger.change):
                return 0
            if (full := entry.full) is None or entry.lacks_full:
                return -1 - max(entry.moved, entry.outdated, entry.portfolio.revision)
            return 0 if full.signer == serial and earliest < full.issued < latest else full.sequence

        look = (now - EPOCH) // (self._renewal / _LOOKS)
        state = ledger.wants, serial, look, ledger.change if self._refused else None
        if state != self._ranked_for:
            self._queue = deque(sorted(filter(rank, ledger.entries), key=rank))
            self._ranked_for = state
        while self._queue and not rank(self._queue[0]):
            self._queue.popleft()
        return [*islice(filter(rank, self._queue), AT_ONCE)]

    def _messages(self, db: Connection, entry: Entry) -> Iterator[Outgoing]:
        """The `changes` goes first, and waits for its `full` at the reader."""
        url, portfolio = self._context.settings.broker.url, entry.portfolio
        for message in (entry.changes, entry.full):
            if message and message.sequence != self._handed_over.get(portfolio.key):
                update, body = Update(message.kind), portfolio_archive.body(db, message.sequence)
                receipt = Receipt(message.sequence, update, message.issued)
                yield Outgoing(url, self._topic(portfolio.name, update), body, receipt)

    def _confirmation(self) -> list[Outgoing]:
        """A portfolio that is left out of it stops answering, so it waits up to half a slot."""
        ledger, settings, now = self._ledger, self._context.settings, self._context.clock.now()
        market, slot = settings.market, floor_time(now, settings.market.slot)
        if not ledger.closed and (not ledger.entries or slot == self._confirmed_slot):
            return []
        if not all(entry.is_current for entry in ledger.entries.values()):
            self._held_since = self._held_since or now
            if abs(now - self._held_since) < market.slot / 2:
                self._confirmed_slot = None
                return []
        current = frozenset(
            each.changes.sequence
            for each in ledger.entries.values()
            if each.changes and each.is_current
        )
        confirmation = PortfolioConfirmation(
            market.id, ledger.sequence, now, market.slot_seconds, current
        )
        body = write_portfolio_confirmation(confirmation, self._keys.accepted_signer())
        self._confirmed_slot, self._held_since = slot, None
        return [Outgoing(settings.broker.url, portfolios_topic(market.topic_prefix), body)]

    def _topic(self, name: str, update: Update) -> str:
        prefix = self._context.settings.market.topic_prefix
        return membership_topic(update, party_topic(name, prefix))
