"""Issues the `full` and `changes` announcements, and decides when each is due."""

import threading
from datetime import timedelta

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market import archive, log
from ecogrid.market.archive import Archived
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.issuing import intervals
from ecogrid.market.issuing.outbox import Batch, Outbox, Outgoing, Receipt
from ecogrid.market.keys import Keys
from ecogrid.model.members import Members
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update, membership_topic
from ecogrid.wire.announcements import Draft

_DRAFTS = 3


class Announcer:
    def __init__(self, context: Context, keys: Keys, outbox: Outbox) -> None:
        self._context, self._keys, self._outbox = context, keys, outbox
        self._settings = context.settings.announcements
        self._expiry = timedelta(seconds=self._settings.expiry_seconds)
        # What the store holds at start-up may be from a backup, and older than what readers have.
        self._started = threading.Event()
        self._handed_over: dict[Update, int] = {}
        self._digest: tuple[int, str] | None = None

    def step(self) -> list[Outgoing]:
        """Issue whatever is due, and return what has not been handed over yet."""
        if self.full_due():
            self.issue_full()
        elif self.changes_due():
            self.issue_changes()
        return self.unsent()

    def full_due(self) -> bool:
        with self._context.store.read() as db:
            full = archive.latest(db, Update.FULL)
            if full is None or not self._started.is_set():
                return True
            age = (self._context.clock.now() - full.issued).total_seconds()
            return (
                abs(age) >= self._settings.full_every_seconds
                or full.streams_digest != self._current_digest(db)
                or self._too_many_moves(db, full.change or 0)
            )

    def changes_due(self) -> bool:
        """Whether households have moved, but not so many that they wait for the next `full`."""
        if not self._started.is_set():
            return False
        with self._context.store.read() as db:
            full, changes = (archive.latest(db, update) for update in Update)
            return (
                full is not None
                and changes is not None
                and intervals.count_moves(db, changes.change or 0, 1) > 0
                and not self._too_many_moves(db, full.change or 0)
            )

    def issue_full(self) -> bytes:
        """Issue a `full`, and with it a `changes` that holds what moved while it was drafted.

        The drafting is the slow part, and holds no lock. Because every `full` has its `changes`,
        a late subscriber knows when it has heard everything.
        """
        self._keys.accepted_signer()  # Before the slow part.
        drafts = 0
        while True:
            with self._context.store.read() as db:
                change, digest = log.last_change(db), self._current_digest(db)
                settings = self._context.settings
                catalogue, now = Catalogue(db, settings), self._context.clock.now()
                members = intervals.full_members(db, settings, catalogue, now)
            draft = self._draft(Update.FULL, members)
            drafts += 1
            with self._outbox.batch() as batch:
                if drafts < _DRAFTS and self._too_many_moves(batch.db, change):
                    continue
                stamp = self._stamp(batch)
                body = draft.sign(stamp, self._keys.accepted_signer())
                batch.store(stamp, Update.FULL, body, change=change, streams_digest=digest)
                self._add_changes(batch, stamp.sequence, change)
            self._started.set()
            return body

    def issue_changes(self) -> bytes:
        with self._outbox.batch() as batch:
            full = archive.latest(batch.db, Update.FULL)
            if full is None or full.expires <= batch.now:
                raise InputError(
                    "A `changes` builds on a current `full`, and there is none. "
                    "Run `ecogrid announce --full` first."
                )
            return self._add_changes(batch, full.sequence, full.change or 0)

    def unsent(self) -> list[Outgoing]:
        """The latest announcements, whichever process issued them, each once.

        The `changes` goes first. It waits for its `full` at the reader, so the two take effect
        together, and a move made during the drafting is never undone for a moment.
        """
        if not self._started.is_set():
            return []
        settings, outgoing, found = self._context.settings, [], {}
        with self._context.store.read() as db:
            for update in (Update.CHANGES, Update.FULL):
                message = archive.latest(db, update)
                if message is not None and message.sequence != self._handed_over.get(update):
                    topic = membership_topic(update, settings.market.topic_prefix)
                    receipt = Receipt(message.sequence, update, message.issued)
                    body = archive.body(db, message.sequence)
                    outgoing.append(Outgoing(settings.broker.url, topic, body, receipt))
                    found[update] = message.sequence
        self._handed_over.update(found)
        return outgoing

    def take_back(self) -> None:
        """What `unsent` returned was not sent after all."""
        self._handed_over.clear()

    @property
    def handed_over(self) -> int | None:
        """The sequence of the last `changes` that `unsent` returned."""
        return self._handed_over.get(Update.CHANGES)

    def current(self, db: Connection) -> tuple[Archived, Archived] | None:
        """The `full` and `changes` that were handed over, if they say all that the store does."""
        full, changes = (archive.latest(db, update) for update in Update)
        if full is None or changes is None or changes.sequence != self.handed_over:
            return None
        moved = intervals.count_moves(db, changes.change or 0, 1)
        return None if moved or full.streams_digest != self._current_digest(db) else (full, changes)

    def _stamp(self, batch: Batch, base: int | None = None) -> Stamp:
        slot_seconds = self._context.settings.market.slot_seconds
        return batch.stamp(batch.now + self._expiry, base, slot_seconds)

    def _add_changes(self, batch: Batch, base: int, base_change: int) -> bytes:
        settings = self._context.settings
        catalogue = Catalogue(batch.db, settings)
        members = intervals.changed_members(batch.db, settings, catalogue, batch.now, base_change)
        stamp = self._stamp(batch, base)
        body = self._draft(Update.CHANGES, members).sign(stamp, self._keys.accepted_signer())
        batch.store(stamp, Update.CHANGES, body, change=log.last_change(batch.db))
        return body

    def _draft(self, update: Update, members: Members) -> Draft:
        above = self._settings.gzip_above_bytes if self._settings.gzip else None
        return Draft(update, members, gzip_above=above)

    def _too_many_moves(self, db: Connection, after_change: int) -> bool:
        most = self._settings.max_changes
        return intervals.count_moves(db, after_change, most + 1) > most

    def _current_digest(self, db: Connection) -> str:
        """Of the streams and the signer: a retained `full` must not outlast a revoked signer."""
        change, known = log.last_change(db), self._digest
        if known is None or known[0] != change:
            self._digest = known = change, Catalogue(db, self._context.settings).digest()
        return f"{known[1]}:{self._keys.signer().certificate.serial_number:x}"
