"""The audit: every archived message is verified again, and compared with the store."""

import heapq
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Integer, Select, func, select

from ecogrid.errors import InputError
from ecogrid.market.analysis.archive_reader import (
    ANNOUNCEMENTS,
    MESSAGES,
    PORTFOLIO_MESSAGES,
    PORTFOLIO_ROWS,
    ROWS,
    ArchiveReader,
    is_portfolio,
)
from ecogrid.market.analysis.findings import AuditReport, when
from ecogrid.market.analysis.membership_audit import MembershipAudit
from ecogrid.market.analysis.origins import audit_origins
from ecogrid.market.analysis.portfolio_audit import PortfolioAudit
from ecogrid.market.analysis.price_audit import PriceAudit
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.issuing.intervals import KEPT_AFTER_END, count_moves
from ecogrid.market.keys import Keys
from ecogrid.market.record_faults.gaps import Cause, read_gaps
from ecogrid.market.store import tables
from ecogrid.model.messages import Announcement, PriceMessage
from ecogrid.model.streams import PriceKind, Update
from ecogrid.model.times import FOREVER, MICROSECOND, to_micros, to_utc
from ecogrid.sources.progress import Progress
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.trust import Trust

_MOST_COUNTED = 10**9


def run_audit(
    context: Context,
    start: datetime | None,
    end: datetime | None,
    trust: Path | None,
    progress: Progress | None,
) -> AuditReport:
    since = -FOREVER if start is None else to_micros(to_utc(start))
    until = FOREVER if end is None else to_micros(to_utc(end))
    if until <= since:
        raise InputError("The end is not after the start. Give a later end.")
    report = AuditReport()
    with context.store.read() as db:
        if context.store.on_sqlite:
            _check_types(db, report)
        if report.ok:
            _Audit(db, context, trust, report, since, until).run(progress)
            audit_origins(db, context.settings, report, since, until)
    return report


def open_archive(
    db: Connection, context: Context, catalogue: Catalogue, trust: Path | None = None
) -> ArchiveReader:
    """With `trust`, nothing in the market's directory decides who may have signed.

    Without, the former signers count too, since their CA may have left trust.pem.
    """
    keys, market = Keys(context), context.settings.market.id
    if trust is not None:
        return ArchiveReader(db, catalogue, market, Trust.from_file(trust), ())
    own = Trust.from_file(context.directory.trust).pinning(keys.former_signers())
    return ArchiveReader(db, catalogue, market, own, keys.ever_revoked(db))


class _Audit:
    def __init__(
        self,
        db: Connection,
        context: Context,
        trust: Path | None,
        report: AuditReport,
        start: int,
        end: int,
    ) -> None:
        catalogue = Catalogue(db, context.settings)
        self._db, self._report, self._start, self._end = db, report, start, end
        self._reader = open_archive(db, context, catalogue, trust)
        self._prices = PriceAudit(db, catalogue, report)
        self._members = MembershipAudit(db, catalogue, report)
        retention = timedelta(days=context.settings.store.retention_days)
        self._cutoff = to_micros(context.clock.now() - retention)
        self._gaps = read_gaps(db, context)
        self._rows = ROWS.where(MESSAGES.issued >= start, MESSAGES.issued < end)
        self._portfolios = PortfolioAudit(db, self._members, report, self._cutoff)
        issued = PORTFOLIO_MESSAGES.issued
        self._portfolio_rows = PORTFOLIO_ROWS.where(issued >= start, issued < end)

    def run(self, progress: Progress | None) -> None:
        total = sum(
            self._db.execute(select(func.count()).select_from(rows.subquery())).scalar_one()
            for rows in (self._rows, self._portfolio_rows)
        )
        for done, row in enumerate(self._messages()):
            if progress:
                progress(done, total)
            try:
                message = self._reader.read(row)
            except VerificationError as error:
                self._report.add_problem(
                    f"Message {row.sequence} ({row.kind}, {when(row.issued)}): {error}"
                )
                continue
            self._report.messages += 1
            self._compare(row, message)
        self._prices.find_unbacked(self._start, self._end, self._cutoff)
        self._members.compare_store()
        self._members.compare_experiments()
        self._check_newest()
        self._report.notes += self._limits(total)

    def _messages(self) -> Iterator[Any]:
        is_announcement = MESSAGES.kind.in_(ANNOUNCEMENTS)
        announcements = (
            self._fetch(rows.order_by("change", "sequence"))
            for rows in (self._rows.where(is_announcement), self._portfolio_rows)
        )
        yield from heapq.merge(*announcements, key=lambda row: (row.change or 0, row.sequence))
        yield from self._fetch(self._rows.where(~is_announcement).order_by(MESSAGES.sequence))

    def _fetch(self, query: Select[*tuple[Any, ...]]) -> Iterator[Any]:
        return iter(self._db.execute(query, execution_options={"yield_per": 1000}))

    def _compare(self, row: Any, message: Announcement | PriceMessage) -> None:
        if isinstance(message, PriceMessage):
            if message.kind is PriceKind.RTM:
                self._prices.compare(row, message)
        elif is_portfolio(row):
            self._portfolios.compare(row, message)
        elif message.update is Update.FULL:
            self._members.compare_full(row, message.members)
        else:
            base = self._db.execute(ROWS.where(MESSAGES.sequence == row.base)).first()
            if base is None and row.expires >= self._cutoff:
                self._report.add_problem(
                    f"Message {row.base}, the `full` that {row.sequence} builds on, is missing."
                )
            self._members.compare_changes(row, message.members, base.change if base else None)

    def _check_newest(self) -> None:
        """A sequence is about its time of issue in milliseconds."""
        last = self._db.execute(select(tables.market.c.last_sequence)).scalar_one()
        newest = max(
            self._db.scalar(select(func.max(each.sequence))) or 0
            for each in (MESSAGES, PORTFOLIO_MESSAGES)
        )
        if newest != last and last * 1000 >= self._cutoff:
            self._report.add_problem(f"Message {last}, the last to be issued, is missing.")

    def _limits(self, total: int) -> Iterator[str]:
        if not total:
            yield "The archive has no message of that time, so nothing was checked by a signature."
        for gap in self._gaps:
            during = to_micros(gap.start) < self._end and to_micros(gap.until) >= self._start
            if during and gap.cause is not Cause.STOP:
                yield str(gap)
        if revoked := self._reader.revoked:
            yield (
                f"Messages {min(revoked)} to {max(revoked)} ({len(revoked):,}) were signed with a "
                "key that has since been revoked. Whoever has that key could have forged them."
            )
        if backdated := sorted(self._members.backdated):
            yield (
                f"Some changes were backdated ({', '.join(map(str, backdated[:20]))}), so for "
                "their past the store differs from what households were told. See `ecogrid log`."
            )
        fulls = select(func.min(MESSAGES.issued)).where(MESSAGES.kind == str(Update.FULL))
        first_full = self._db.scalar(fulls)
        oldest = self._db.scalar(select(func.min(tables.memberships.c.start)))
        if first_full is not None and oldest is not None:
            covered = first_full - KEPT_AFTER_END // MICROSECOND
            if oldest < covered:
                yield (
                    f"Membership before {when(covered)} was compared only with the log: no "
                    "announcement of that time is in the archive."
                )
        announced = self._db.scalar(select(func.max(MESSAGES.change))) or 0
        if moves := count_moves(self._db, announced, _MOST_COUNTED):
            yield (
                f"The moves after change {announced} ({moves:,}) are in no archived announcement, "
                "so they were compared only with the log."
            )


def _check_types(db: Connection, report: AuditReport) -> None:
    """SQLite lets an editor put text where a number belongs, which no later check could read."""
    checked = tables.messages, tables.final_prices, tables.memberships, tables.moves
    for table in (*checked, tables.holdings, tables.portfolio_messages):
        for column in table.c:
            if isinstance(getattr(column.type, "impl", column.type), Integer):
                mistyped = func.typeof(column).not_in(["integer", "null"])
                if rows := db.scalar(select(func.count()).select_from(table).where(mistyped)):
                    report.add_problem(
                        f"The column {column} has been edited: some rows ({rows:,}) hold no whole "
                        "number. Nothing more can be checked until that is mended."
                    )
