"""What each portfolio was last told, and what has happened to it since, as read from the store."""

from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, func, literal_column, select

from ecogrid.market import portfolios
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.portfolio_archive import Issued
from ecogrid.market.portfolios import Portfolio
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.streams import Stream, Update

_moves, _holdings, _spans = tables.moves.c, tables.holdings.c, tables.memberships.c
_COUNTERS = select(tables.market.c.last_change, tables.market.c.last_sequence)
# The sum keeps SQLite from walking all the holdings for the sake of their order.
_KEY = _holdings.portfolio + literal_column("0")
_TOUCHED = (
    select(_KEY, func.max(_moves.change))
    .where(_moves.change > bindparam("change"))
    .where(_holdings.household == _moves.household, _holdings.removed.is_(None))
    .group_by(_KEY)
)
_USING = (
    select(_holdings.portfolio)
    .where(_holdings.household == _spans.household, _holdings.removed.is_(None))
    .where(_spans.stream.in_(bindparam("streams", expanding=True)))
    .distinct()
)


@dataclass(slots=True)
class Entry:
    portfolio: Portfolio
    full: Issued | None = None
    changes: Issued | None = None
    moved: int = 0
    """The last change that moved one of its households."""
    outdated: int = 0
    """The last change that only a `full` can tell it."""

    @property
    def lacks_full(self) -> bool:
        return self.full is None or self.full.change < max(self.outdated, self.portfolio.revision)

    @property
    def lacks_changes(self) -> bool:
        return self.changes is None or self.changes.change < self.moved

    @property
    def is_current(self) -> bool:
        return not (self.lacks_full or self.lacks_changes)


class Ledger:
    """Each look at the store costs what has happened since the last. One thread at a time."""

    def __init__(self, settings: Settings, *, afresh: bool) -> None:
        """`afresh` disregards what was issued before, which may be from a backup."""
        self.entries: dict[int, Entry] = {}
        self.moved: set[int] = set()
        """The keys of those that may lack a `changes`."""
        self.news: set[int] = set()
        """The keys of those with new messages, for the caller to take."""
        self.closed: list[Portfolio] = []
        """For the caller to take."""
        self.wants = 0
        """It rises whenever a portfolio comes to lack a `full`, or one that does has news."""
        self.change, self.sequence = -1, -1
        self._settings, self._afresh = settings, afresh
        self._streams: dict[int, Stream] = {}

    def catch_up(self, db: Connection) -> None:
        change, sequence = db.execute(_COUNTERS).one()
        first = self.change < 0
        if change != self.change:
            self._read_portfolios(db)
            self._read_streams(db, change)
        if not first and sequence != self.sequence:
            for message in portfolio_archive.after(db, self.sequence):
                self._note(message)
        if not first and change != self.change:
            self._read_moves(db, self.change)
        if first and not self._afresh:
            self._resume(db)
        self.change, self.sequence = change, sequence

    def outgrow(self, key: int) -> None:
        """Its moves are too many for a `changes`."""
        if entry := self.entries.get(key):
            entry.outdated = max(entry.outdated, entry.moved)
            self.wants += 1

    def _read_portfolios(self, db: Connection) -> None:
        for portfolio in portfolios.changed_after(db, self.change):
            if portfolio.closed is None:
                self.entries.setdefault(portfolio.key, Entry(portfolio)).portfolio = portfolio
                self.wants += 1
            else:
                self.entries.pop(portfolio.key, None)
                self.closed.append(portfolio)

    def _read_streams(self, db: Connection, change: int) -> None:
        streams = {stream.key: stream.announced for stream in Catalogue(db, self._settings)}
        if edited := [key for key, known in self._streams.items() if streams[key] != known]:
            for key in db.scalars(_USING, {"streams": edited}):
                self.entries[key].outdated = change
                self.wants += 1
        self._streams = streams

    def _read_moves(self, db: Connection, after_change: int) -> None:
        if self.entries:
            for key, change in db.execute(_TOUCHED, {"change": after_change}):
                self.entries[key].moved = change
                self.moved.add(key)
                self.wants += self.entries[key].lacks_full

    def _resume(self, db: Connection) -> None:
        for key in self.entries:
            for message in filter(None, (portfolio_archive.latest(db, key, u) for u in Update)):
                self._note(message)
        if told := [entry.changes.change for entry in self.entries.values() if entry.changes]:
            self._read_moves(db, min(told))

    def _note(self, message: Issued) -> None:
        if entry := self.entries.get(message.portfolio):
            if message.kind == Update.FULL:
                entry.full = message
                self.wants += entry.lacks_full
            else:
                entry.changes = message
            self.news.add(message.portfolio)
