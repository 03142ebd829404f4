"""Reads and writes the rows of very many households, with the database doing the repeating.

A row is sent as one number: its household, and which of a few patterns gives its other columns.
All of that is prepared beforehand, so that the write lock is held for three statements.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from operator import itemgetter

import numpy as np
from sqlalchemy import BigInteger, Column, Connection, Integer, MetaData, Table, Text, text

from ecogrid.market.households.timelines import Plan
from ecogrid.market.record_faults.gaps import note_time_of_change
from ecogrid.market.store.database import insert_rows
from ecogrid.sources.households.assignments import Integers

Pattern = tuple[int, int, int | None, str | None]
"""A start, an end, a stream's key, and what a move replaced."""

_PATTERNS = Table(
    "patterns",
    MetaData(),
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("start", BigInteger),
    Column("until", BigInteger),
    Column("stream", Integer),
    Column("replaced", Text),
    prefixes=["TEMPORARY"],
)
_BITS = 31
_HOUSEHOLD = f"sent.value >> {_BITS}"
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, slots=True)
class BulkRows:
    patterns: Sequence[Pattern]
    dropped: str
    """The spans whose starts are no longer starts."""
    spans: str
    """Those that are new, or have another end or stream."""
    moves: str


def prepare_rows(
    plan: Plan, of_members: Callable[[Mapping[int, Sequence[int]]], tuple[Integers, Integers]]
) -> BulkRows:
    """`plan` is for leaders, and `of_members` gives each member its leader's patterns."""
    numbers: dict[Pattern, int] = defaultdict(count().__next__)
    dropped, spans, moves = {}, {}, defaultdict(list)
    for leader, after in plan.after.items():
        before, starts = plan.before.get(leader, []), {span.start for span in after}
        dropped[leader] = [numbers[(*span, None)] for span in before if span.start not in starts]
        spans[leader] = [numbers[(*span, None)] for span in after if span not in before]
    for (leader, start, end, stream), replaced in plan.moves:
        moves[leader].append(
            numbers[start, end, stream, json.dumps(replaced) if replaced else None]
        )

    def packed(by_leader: Mapping[int, Sequence[int]]) -> str:
        households, patterns = of_members(by_leader)
        return _listed(households << _BITS | patterns)

    return BulkRows(list(numbers), packed(dropped), packed(spans), packed(moves))


def postponed_rows(rows: BulkRows, old: int, new: int) -> BulkRows:
    """The rows of the `postponed` plan."""
    later, written = {old: new}.get, re.compile(rf"\b{old}\b")
    patterns = [
        (later(start, start), later(end, end), stream, was and written.sub(str(new), was))
        for start, end, stream, was in rows.patterns
    ]
    return replace(rows, patterns=patterns)


def commit_rows(db: Connection, rows: BulkRows, change: int) -> None:
    """What `commit_plan` does for a plan of every household."""
    note_time_of_change(db, change)
    _PATTERNS.create(db)
    insert_rows(db, _PATTERNS, ((n, *pattern) for n, pattern in enumerate(rows.patterns)))
    # CROSS JOIN keeps SQLite to the order sent, which is that of the tables' keys.
    source = f"FROM {_sent(db)} CROSS JOIN patterns p WHERE p.id = sent.value & {2**_BITS - 1}"
    first = int(db.dialect.name != "sqlite")
    statements = {
        "DELETE FROM memberships WHERE (household, start) IN "
        f"(SELECT {_HOUSEHOLD}, p.start {source})": rows.dropped,
        "INSERT INTO memberships (household, start, until, stream) "
        f"SELECT {_HOUSEHOLD}, p.start, p.until, p.stream {source} "
        "ON CONFLICT (household, start) "
        "DO UPDATE SET until = excluded.until, stream = excluded.stream": rows.spans,
        "INSERT INTO moves (change, position, household, start, until, stream, replaced) "
        f"SELECT {change}, sent.key - {first}, {_HOUSEHOLD}, p.start, p.until, p.stream, "
        f"p.replaced {source}": rows.moves,
    }
    for statement, numbers in statements.items():
        if numbers:
            db.execute(text(statement), _parameters(db, numbers))
    _PATTERNS.drop(db)


def read_spans(db: Connection, households: Integers) -> tuple[Integers, Integers]:
    """The household of each of their spans, and a number that is equal for equal spans."""
    query = (
        f"SELECT household, start, until, stream FROM {_sent(db)} CROSS JOIN memberships "
        "WHERE household = sent.value"
    )
    numbers: dict[tuple[int, ...], int] = defaultdict(count().__next__)
    owners: list[int] = []
    codes: list[int] = []
    result = db.execute(text(query), _parameters(db, _listed(households)))
    for rows in result.partitions(_ROWS_AT_ONCE):
        owners += map(itemgetter(0), rows)
        codes += map(numbers.__getitem__, map(itemgetter(1, 2, 3), rows))
    return np.array(owners, np.int64), np.array(codes, np.int64)


def _listed(numbers: Integers) -> str:
    return json.dumps(numbers.tolist(), separators=(",", ":"))[1:-1]


def _sent(db: Connection) -> str:
    """The numbers in the parameter as a table, with their places in `key`."""
    if db.dialect.name == "sqlite":
        return "json_each(:numbers) AS sent"
    return "unnest(CAST(:numbers AS bigint[])) WITH ORDINALITY AS sent(value, key)"


def _parameters(db: Connection, numbers: str) -> dict[str, str]:
    return {"numbers": f"[{numbers}]" if db.dialect.name == "sqlite" else f"{{{numbers}}}"}
