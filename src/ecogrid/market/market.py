"""A market, opened from its directory: what the command line does, for Python."""

import getpass
import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from sqlalchemy import select

from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.analysis.audit import run_audit
from ecogrid.market.analysis.export import Export
from ecogrid.market.analysis.findings import AuditReport
from ecogrid.market.analysis.proof import Proof, write_proof
from ecogrid.market.context import Context
from ecogrid.market.directory import MarketDirectory
from ecogrid.market.effects.experiments import AnalyzableExperiments
from ecogrid.market.errors import StoreError
from ecogrid.market.experiments.checks import interrupted
from ecogrid.market.feeds import Feeds
from ecogrid.market.households.assigning import HistoryEntry, Households, Numbers, Outcome, listed
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.portfolio_announcer import PortfolioAnnouncer
from ecogrid.market.keys import Keys
from ecogrid.market.parties import Parties
from ecogrid.market.prices.layers import Prices
from ecogrid.market.reversals import Reversal
from ecogrid.market.settings import load_settings
from ecogrid.market.setup.backup import back_up
from ecogrid.market.setup.creation import create_market
from ecogrid.market.status import Status, read_status
from ecogrid.market.store import tables
from ecogrid.market.store.database import Store
from ecogrid.market.streams import Streams
from ecogrid.market.undo import undo
from ecogrid.model.membership import Assignment, Membership, install_number
from ecogrid.model.streams import Stream, Update
from ecogrid.model.times import to_utc
from ecogrid.sources.progress import Progress


class Market:
    """Every change is one transaction, and a running `serve` picks it up. Threads may share it."""

    def __init__(self, context: Context) -> None:
        """Use `Market.open` or `Market.create`."""
        self.context = context
        self.directory = context.directory
        self.settings = context.settings
        self.clock = context.clock
        self.streams = Streams(context)
        self.prices = Prices(context)
        self.feeds = Feeds(context, self.prices)
        self.parties = Parties(context)
        self.keys = Keys(context)
        self.experiments = AnalyzableExperiments(context)
        self.export = Export(context)
        self._households = Households(context, interrupted)

    @classmethod
    def create(
        cls,
        directory: str | os.PathLike[str],
        settings: Mapping[str, Any] | None = None,
        *,
        clock: Clock = SYSTEM_CLOCK,
        who: str | None = None,
    ) -> Self:
        """Make a market and open it. `settings` has the tables of `ecogrid.toml`."""
        create_market(Path(directory), settings or {}, clock.now())
        return cls.open(directory, clock=clock, who=who)

    @classmethod
    def open(
        cls,
        directory: str | os.PathLike[str],
        *,
        clock: Clock = SYSTEM_CLOCK,
        who: str | None = None,
    ) -> Self:
        """Open a market, and upgrade its store if an earlier release made it."""
        files = MarketDirectory(Path(directory).resolve())
        settings = load_settings(files.root)
        store = Store(files, settings.store)
        context = Context(files, settings, store, clock, who or _user())
        try:
            _open_store(context)
        except BaseException:
            store.close()
            raise
        return cls(context)

    def close(self) -> None:
        self.context.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def assign(
        self,
        households: Numbers,
        to: str,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        reason: str | None = None,
        backdate: bool = False,
        dry_run: bool = False,
        displace: bool = False,
    ) -> Outcome:
        """Put households on a stream from `start`, by default now.

        With an `end` it is a loan: afterwards each is back on what it would have had. Without,
        it replaces everything from `start` on.
        """
        wanted = _assignments(households, to, start, end)
        return self.apply(
            wanted, reason=reason, backdate=backdate, dry_run=dry_run, displace=displace
        )

    def unassign(
        self,
        households: Numbers,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        reason: str | None = None,
        backdate: bool = False,
        dry_run: bool = False,
        displace: bool = False,
    ) -> Outcome:
        """Put households on no stream, by the rules of `assign`."""
        wanted = _assignments(households, None, start, end)
        return self.apply(
            wanted, reason=reason, backdate=backdate, dry_run=dry_run, displace=displace
        )

    def apply(
        self,
        assignments: Iterable[Assignment],
        *,
        reason: str | None = None,
        backdate: bool = False,
        dry_run: bool = False,
        displace: bool = False,
        only_new: bool = False,
    ) -> Outcome:
        """Make many assignments, each with its own stream and times: all of them or none.

        Moving a participant of a locked experiment needs `displace`. `only_new` leaves alone
        every household that has been on a stream, or is planned to be.
        """
        return self._households.apply(
            assignments,
            reason=reason,
            backdate=backdate,
            dry_run=dry_run,
            displace=displace,
            only_new=only_new,
        )

    def undo(
        self,
        change: int,
        *,
        reason: str | None = None,
        displace: bool = False,
        dry_run: bool = False,
    ) -> Reversal:
        """Take back what a change has not yet done. Later changes still hold."""
        return undo(self.context, change, reason, displace=displace, dry_run=dry_run)

    def timeline(self, household: int) -> list[Membership]:
        return self._households.timeline(household)

    def resolve(self, household: int, at: datetime | None = None) -> Stream | None:
        instant = self.clock.now() if at is None else to_utc(at)
        begun = [m for m in self.timeline(household) if m.start <= instant]
        return next((m.stream for m in begun if m.end is None or instant < m.end), None)

    def history(self, household: int) -> list[HistoryEntry]:
        return self._households.history(household)

    def log(self, limit: int = 50, *, imbalances: bool = False) -> list[log.Change]:
        """The latest changes, the newest first. Each quarter's imbalance price only if asked."""
        with self.context.store.read() as db:
            return log.recent_changes(db, limit, imbalances=imbalances)

    def announce(self, update: Update | str = Update.FULL) -> bytes:
        """Issue an announcement now, and return it as it travels. A running `serve` sends it.

        With a `full` every portfolio gets one too, and with a `changes` those that have news.
        """
        if update not in tuple(Update):
            raise InputError(f"There is no announcement {update!r}. Use 'full' or 'changes'.")
        outbox, full = Outbox(self.context), update == Update.FULL
        announcer = Announcer(self.context, self.keys, outbox)
        body = announcer.issue_full() if full else announcer.issue_changes()
        PortfolioAnnouncer(self.context, self.keys, outbox, afresh=full).issue_all()
        return body

    def audit(
        self,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        trust: str | os.PathLike[str] | None = None,
        progress: Progress | None = None,
    ) -> AuditReport:
        """Verify the messages issued in `[start, end)` again, and compare them with the store."""
        return run_audit(self.context, start, end, None if trust is None else Path(trust), progress)

    def prove(
        self, household: int | str, out: str | os.PathLike[str], *, at: datetime | None = None
    ) -> Proof:
        """Write the signed messages that show what a household was told, into a new directory."""
        instant = self.clock.now() if at is None else to_utc(at)
        return write_proof(self.context, install_number(household), instant, Path(out))

    def status(self) -> Status:
        return read_status(self.context, self.keys)

    def backup(self, destination: str | os.PathLike[str]) -> None:
        """Copy the market into a new directory. It is safe while `serve` runs."""
        back_up(self.context, Path(destination))


def _assignments(
    households: Numbers, stream: str | None, start: datetime | None, end: datetime | None
) -> list[Assignment]:
    return [Assignment(number, stream, start, end) for number in listed(households)]


def _open_store(context: Context) -> None:
    store, market = context.store, context.settings.market
    if (store.on_sqlite and not context.directory.database.exists()) or store.version() is None:
        place = context.directory.database if store.on_sqlite else "The PostgreSQL database"
        raise StoreError(f"{place} is missing or empty. Restore the market from a backup.")
    store.migrate()
    with store.read() as db:
        stored = db.execute(select(tables.market.c.id, tables.market.c.currency)).first()
    if stored is None or stored.id != market.id:
        raise InputError(
            f"ecogrid.toml is of the market {market.id}, and the store is not. "
            "Put back the id, or point to the right store."
        )
    if stored.currency != market.currency:
        raise InputError(
            f"The market's prices are in {stored.currency}, and ecogrid.toml says "
            f"{market.currency}. Put the currency back: prices are never relabelled."
        )


def _user() -> str:
    try:
        return os.environ.get("ECOGRID_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"
