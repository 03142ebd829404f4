"""The rules that assignments must meet before they become moves."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.households.timelines import Move
from ecogrid.model.membership import Assignment, install_number
from ecogrid.model.times import FOREVER, format_utc, from_micros, to_micros, to_utc

_YEARS = range(1970, 9000)
_SHOWN_PROBLEMS = 50
_REMEMBERED = 10_000


def whole_milliseconds(instant: datetime) -> int:
    """Microseconds, rounded down to the precision at which membership is announced."""
    instant = to_utc(instant)
    if instant.year not in _YEARS:
        raise InputError(
            f"The time {format_utc(instant)} is out of range. Use a year from {_YEARS[0]} to "
            f"{_YEARS[-1]}, and leave the end out for 'until further notice'."
        )
    return to_micros(instant) // 1000 * 1000


class Checker:
    """Turns assignments into moves, and gathers every problem before it refuses them."""

    def __init__(self, catalogue: Catalogue, now: int, earliest: int | None) -> None:
        self._catalogue, self._now, self._earliest = catalogue, now, earliest
        # A large file usually has few distinct streams and times.
        self._check_once = lru_cache(_REMEMBERED)(self._check)

    def moves(self, assignments: Sequence[Assignment]) -> list[Move]:
        problems: dict[str, None] = {}
        checked: list[tuple[Move, int | None]] = []
        for assignment in assignments:
            try:
                checked.append((self._move(assignment), assignment.line))
            except InputError as error:
                if len(assignments) == 1 and assignment.line is None:
                    raise
                problems[_on_line(assignment.line, str(error))] = None
        # By start, so that a later move in a file is not replaced by an earlier, open-ended one.
        checked.sort(key=lambda entry: (entry[0].household, entry[0].start, -entry[0].end))
        problems.update(dict.fromkeys(_contradictions(checked)))
        if problems:
            shown = [*problems][:_SHOWN_PROBLEMS]
            if len(problems) > len(shown):
                shown.append(f"... and {len(problems) - len(shown):,} more.")
            raise InputError("\n".join(shown))
        return [move for move, _ in checked]

    def _move(self, assignment: Assignment) -> Move:
        # Two times in one zone compare equal even when only one is in the repeated autumn hour.
        start = None if assignment.start is None else to_utc(assignment.start)
        end = None if assignment.end is None else to_utc(assignment.end)
        span = self._check_once(assignment.stream, start, end)
        return Move(install_number(assignment.household), *span)

    def _check(
        self, name: str | None, since: datetime | None, until: datetime | None
    ) -> tuple[int, int, int | None]:
        stream = None if name is None else self._catalogue.find_active(name).key
        start = self._now if since is None else whole_milliseconds(since)
        end = FOREVER if until is None else whole_milliseconds(until)
        if self._earliest is not None and start >= self._earliest:
            start = max(start, self._now)
        if end <= start:
            raise InputError(
                f"The end, {format_utc(from_micros(end))}, is not after the start, "
                f"{format_utc(from_micros(start))}. Give a later end."
            )
        if self._earliest is not None and start < self._now:
            raise InputError(
                f"The start, {format_utc(from_micros(start))}, is in the past, which is never "
                "rewritten. Start now or later, or use --backdate to load history."
            )
        return start, end, stream


def _contradictions(ordered: Sequence[tuple[Move, int | None]]) -> Iterator[str]:
    """A loan may lie within an open-ended assignment; other overlaps have no one meaning."""
    loan: tuple[Move, int | None] | None = None
    for (previous, previous_line), (move, line) in pairwise(ordered):
        if previous.household != move.household:
            loan = None
            continue
        if previous.end != FOREVER and (loan is None or previous.end > loan[0].end):
            loan = previous, previous_line
        same_span = (previous.start, previous.end) == (move.start, move.end)
        rival, rival_line = (previous, previous_line) if same_span or not loan else loan
        overlaps = same_span or (loan is not None and move.start < rival.end)
        if overlaps and rival.stream != move.stream:
            other = "another assignment" if rival_line is None else f"line {rival_line}"
            yield _on_line(
                line,
                f"Household {move.household} would be on two streams at "
                f"{format_utc(from_micros(move.start))}, here and by {other}. Keep one of them.",
            )


def _on_line(line: int | None, problem: str) -> str:
    return problem if line is None else f"Line {line}: {problem}"
