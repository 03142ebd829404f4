"""Compares the final prices in the store with the signed `rtm` messages."""

from decimal import Decimal, InvalidOperation
from typing import Any

from sqlalchemy import Connection, bindparam, select

from ecogrid.market.analysis.archive_reader import MESSAGES, STORED_MESSAGES
from ecogrid.market.analysis.exposures import FINALS, LONGEST_SLOT, STORED_FINALS
from ecogrid.market.analysis.findings import AuditReport, when
from ecogrid.market.catalogue import Catalogue
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import Price, format_value
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import to_micros

_NEAR = select(*FINALS).where(
    FINALS.stream == bindparam("stream"),
    FINALS.start > bindparam("after"),
    FINALS.start < bindparam("before"),
)
_REPEATED = select(MESSAGES.sequence).where(
    MESSAGES.kind == str(PriceKind.RTM),
    MESSAGES.sequence > bindparam("sequence"),
    MESSAGES.stream == bindparam("stream"),
    MESSAGES.delivered == bindparam("delivered"),
)


class PriceAudit:
    def __init__(self, db: Connection, catalogue: Catalogue, report: AuditReport) -> None:
        self._db, self._report = db, report
        self._names = {stream.key: stream.name for stream in catalogue}
        self._reported: set[tuple[int, int]] = set()

    def compare(self, row: Any, message: PriceMessage) -> None:
        """Each signed price has its row, and each row that names this message is in it."""
        near = {"stream": row.stream, "after": row.issued - LONGEST_SLOT, "before": row.expires}
        finals = self._db.execute(_NEAR, near).all()
        signed = [(to_micros(p.start), to_micros(p.end), p) for p in message.prices]
        for start, end, price in signed:
            final = next((f for f in finals if f.start <= start < f.until), None)
            if final is None:
                self._differs(row.stream, start, "has no row", row.sequence, price)
            elif not _agrees(final, price):
                self._differs(row.stream, start, _stored(final), row.sequence, price)
            # A slot of another length may span further final prices.
            for other in finals:
                if start < other.start < end and not _agrees(other, price):
                    self._differs(row.stream, other.start, _stored(other), row.sequence, price)
        for final in finals:
            if final.sequence != row.sequence:
                continue
            held = [p for start, end, p in signed if start <= final.start < final.until <= end]
            if not held or not _agrees(final, held[0]):
                self._differs(row.stream, final.start, _stored(final), row.sequence, *held)
            elif final.issued != row.issued or not self._delivery_agrees(final, row, held[0]):
                problem = f"has other times of sending than its message, {row.sequence}."
                self._problem(row.stream, final.start, problem)
            else:
                self._report.final_prices += 1

    def find_unbacked(self, start: int, end: int, cutoff: int) -> None:
        """The rows that name no message which could hold them. Retention explains the old ones."""
        query = (
            select(FINALS.stream, FINALS.start, FINALS.until, FINALS.sequence, MESSAGES.kind)
            .join_from(
                STORED_FINALS, STORED_MESSAGES, MESSAGES.sequence == FINALS.sequence, isouter=True
            )
            .where(FINALS.issued >= start, FINALS.issued < end)
            .where(
                MESSAGES.kind.is_distinct_from(str(PriceKind.RTM))
                | (MESSAGES.stream != FINALS.stream)
                | (FINALS.start <= MESSAGES.issued - LONGEST_SLOT)
                | (FINALS.start >= MESSAGES.expires)
            )
        )
        removed, last = 0, 0
        for final in self._db.execute(query, execution_options={"yield_per": 10_000}):
            if final.kind is not None:
                self._problem(final.stream, final.start, f"is not in message {final.sequence}.")
            elif final.until < cutoff:
                removed, last = removed + 1, max(last, final.until)
            else:
                self._problem(
                    final.stream,
                    final.start,
                    f"names message {final.sequence}, which is missing. It was deleted, unless "
                    "retention_days used to be shorter.",
                )
        if removed:
            self._report.notes.append(
                f"Final prices up to {when(last)} ({removed:,}) were not checked: their messages "
                "are past retention_days, and have been removed."
            )

    def _delivery_agrees(self, final: Any, row: Any, price: Price) -> bool:
        """No signature covers a delivery, but it is recorded twice."""
        if final.delivered == row.delivered or final.start != to_micros(price.start):
            return True
        later = {"sequence": row.sequence, "stream": row.stream, "delivered": final.delivered}
        return row.delivered is None and self._db.scalar(_REPEATED.limit(1), later) is not None

    def _differs(
        self, stream: int, start: int, stored: str, sequence: int, price: Price | None = None
    ) -> None:
        says = f"{format_value(price.value)} ({price.layer})" if price else "no such slot"
        self._problem(stream, start, f"{stored}, and the signed message {sequence} has {says}.")

    def _problem(self, stream: int, start: int, problem: str) -> None:
        if (stream, start) not in self._reported:
            self._reported.add((stream, start))
            name = self._names.get(stream, stream)
            self._report.add_problem(f"The final price of {name!r} at {when(start)} {problem}")


def _stored(final: Any) -> str:
    return f"is stored as {final.value} ({final.layer})"


def _agrees(final: Any, price: Price) -> bool:
    try:
        return bool(Decimal(final.value) == price.value and final.layer == price.layer)
    except (InvalidOperation, TypeError):
        return False
