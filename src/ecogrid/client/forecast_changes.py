"""Whose forecast changed between two looks at the membership and the prices. No I/O, no clock.

Both looks are judged at the later instant, so time that passes changes nothing. Only values count:
a slot that becomes final at the price that was forecast is no change.
"""

import threading
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecogrid.client.households import Households
from ecogrid.client.price_book import PriceBook
from ecogrid.model.index import MembershipIndex
from ecogrid.model.members import Members
from ecogrid.model.prices import Price, price_at
from ecogrid.model.times import FOREVER, to_micros

_Numbers = NDArray[np.int32]
_Times = NDArray[np.int64]
_Mask = NDArray[np.bool_]

_NO_STREAM = 0
_FIRST_LOOK_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class Knowledge:
    """All that forecasts are made from. Nothing may write to `book` any more."""

    index: MembershipIndex
    book: PriceBook


class ForecastChanges:
    """One thread looks. Its first look is what later ones are compared with, and no news."""

    def __init__(self) -> None:
        self._begun = threading.Event()
        self._known: Knowledge | None = None

    def look(
        self, index: MembershipIndex, book: PriceBook, portfolio: _Numbers | None, now: datetime
    ) -> Households:
        """A household that has left the portfolio is not named: it cannot be asked about."""
        before, self._known = self._known, Knowledge(index, book.copy())
        if not self._begun.is_set():
            self._begun.set()
            return Households()
        found = changed_forecasts(before, self._known, now)
        return Households(found if portfolio is None else found[np.isin(found, portfolio)])

    def await_first_look(self) -> None:
        """For the thread that starts. Whatever changes after this returns is reported."""
        self._begun.wait(_FIRST_LOOK_SECONDS)
        self._begun.set()

    def lapse(self) -> None:
        """Answers have stopped, so every forecast is news once they are back."""
        self._known = None
        self._begun.set()


def changed_forecasts(before: Knowledge | None, after: Knowledge, now: datetime) -> _Numbers:
    """In any order, and with repeats. Without `before`, all that have a forecast."""
    if before is None:
        before = Knowledge(MembershipIndex.of(Members.from_rows((), ())), PriceBook())
    known = (*before.index.streams, *after.index.streams)
    ids = ["", *dict.fromkeys(stream.id for stream in known)]
    codes = {stream_id: code for code, stream_id in enumerate(ids) if code != _NO_STREAM}
    instant = to_micros(now)

    @cache
    def forecast(book: PriceBook, code: int) -> list[Price]:
        return [] if code == _NO_STREAM else book.forecast(ids[code], now)

    @cache
    def differences(old: int, new: int) -> tuple[_Times, _Times]:
        if old == new and after.book.holds_the_same(before.book, ids[new]):
            return _differences([], [], now)
        return _differences(forecast(before.book, old), forecast(after.book, new), now)

    found = [np.empty(0, np.int32)]
    repriced = [code for code in codes.values() if len(differences(code, code)[0])]
    stayed = _rows(after.index, codes, instant) if repriced else Members.from_rows((), ())
    stayed = stayed.take(np.isin(stayed.stream, repriced))
    if before.index is not after.index:
        suspects = after.index.changed_since(before.index)
        left, joined = _without_common(
            *(_rows(each.index, codes, instant, suspects) for each in (before, after))
        )
        stayed = stayed.take(~_is_in(stayed, joined))
        household, start, end, old, new = _stretches(left, joined)
        for pair, rows in _groups(old * len(ids) + new):
            spans = differences(*divmod(pair, len(ids)))
            found.append(household[rows[_overlaps(start[rows], end[rows], *spans)]])
    for code, rows in _groups(stayed.stream):
        on = stayed.take(rows)
        found.append(on.household[_overlaps(on.start, on.end, *differences(code, code))])
    return np.concatenate(found)


def _differences(old: list[Price], new: list[Price], now: datetime) -> tuple[_Times, _Times]:
    """The starts and ends of the spans from `now` on in which two series differ."""

    def amount(series: list[Price], at: datetime) -> object:
        price = price_at(series, at)
        return price and (price.value, price.currency, price.unit)

    edges = sorted({max(at, now) for price in (*old, *new) for at in (price.start, price.end)})
    places = [n for n, at in enumerate(edges[:-1]) if amount(old, at) != amount(new, at)]
    starts, ends = ([to_micros(edges[n + shift]) for n in places] for shift in (0, 1))
    return np.array(starts, np.int64), np.array(ends, np.int64)


def _overlaps(start: _Times, end: _Times, span_starts: _Times, span_ends: _Times) -> _Mask:
    following = np.searchsorted(span_ends, start, "right")
    overlaps: _Mask = np.append(span_starts, FOREVER)[following] < end
    return overlaps


def _rows(
    index: MembershipIndex, codes: dict[str, int], instant: int, only: _Numbers | None = None
) -> Members:
    """What is left of each timeline, with the streams numbered as in `codes`."""
    rows = index.rows(only)
    rows = rows.take(rows.end > instant)
    numbering = np.array([codes[stream.id] for stream in index.streams], np.int32)
    return replace(rows, start=np.maximum(rows.start, instant), stream=numbering[rows.stream])


def _is_in(rows: Members, others: Members) -> _Mask:
    """Which rows stand among the others. Both are in order of household and time."""
    found = np.zeros(len(rows), np.bool_)
    open_rows = np.arange(len(rows))
    places = np.searchsorted(others.household, rows.household)
    # Each round looks at the next of every household's other rows.
    while len(open_rows):
        inside = places < len(others)
        open_rows, places = open_rows[inside], places[inside]
        own = others.household[places] == rows.household[open_rows]
        open_rows, places = open_rows[own], places[own]
        found[open_rows] = (
            (others.start[places] == rows.start[open_rows])
            & (others.end[places] == rows.end[open_rows])
            & (others.stream[places] == rows.stream[open_rows])
        )
        earlier = others.start[places] < rows.start[open_rows]
        open_rows, places = open_rows[earlier], places[earlier] + 1
    return found


def _without_common(old: Members, new: Members) -> tuple[Members, Members]:
    return old.take(~_is_in(old, new)), new.take(~_is_in(new, old))


def _stretches(old: Members, new: Members) -> tuple[_Numbers, _Times, _Times, _Times, _Times]:
    """Timelines cut at all their edges: household, start, end, the old stream and the new one."""
    household = np.concatenate([old.household, old.household, new.household, new.household])
    edge = np.concatenate([old.start, old.end, new.start, new.end])
    order = np.lexsort((edge, household))
    household, edge = household[order], edge[order]
    # A stream's code is added where a row starts and taken off where it ends.
    old_steps = np.concatenate([old.stream, -old.stream, np.zeros(2 * len(new), np.int64)])
    new_steps = np.concatenate([np.zeros(2 * len(old), np.int64), new.stream, -new.stream])
    on_old, on_new = np.cumsum(old_steps[order]), np.cumsum(new_steps[order])
    at = np.flatnonzero((household[:-1] == household[1:]) & (edge[:-1] < edge[1:]))
    return household[at], edge[at], edge[at + 1], on_old[at], on_new[at]


def _groups(keys: _Numbers | _Times) -> list[tuple[int, NDArray[np.intp]]]:
    """Each key, with the rows that have it."""
    order = np.argsort(keys, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[rows[0]]), rows) for rows in groups if len(rows)]
