"""Households that are alike: they have one timeline, and are asked the same.

A million households make a few cohorts. Each is worked out for its first household, its leader,
by the code that plans any assignment, and the result is then given to all its members.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import TypeVar

import numpy as np
from sqlalchemy import Connection

from ecogrid.market.households.bulk_rows import read_spans
from ecogrid.model.membership import Assignment
from ecogrid.sources.households.assignments import Assignments, Integers

T = TypeVar("T")

_LEAST_SIZE = 4
"""Of the average cohort. Smaller ones save no work."""


@dataclass(frozen=True, slots=True, eq=False)
class Cohorts:
    households: Integers
    """In rising order."""
    cohort_of: Integers
    sizes: dict[int, int]
    """By leader, in the order of the cohorts."""
    assignments: Sequence[Assignment]
    """The leaders'."""

    def spread(self, by_leader: Mapping[int, T]) -> dict[int, T]:
        """Each member with its leader's value, if that has one."""
        values = {
            n: by_leader[leader] for n, leader in enumerate(self.sizes) if leader in by_leader
        }
        chosen = np.isin(self.cohort_of, list(values))
        theirs = map(values.__getitem__, self.cohort_of[chosen].tolist())
        return dict(zip(self.households[chosen].tolist(), theirs, strict=True))

    def each(self, by_leader: Mapping[int, Sequence[T]]) -> Iterator[tuple[int, T]]:
        """Each member with each of its leader's values."""
        spread = self.spread(by_leader)
        return ((household, value) for household, values in spread.items() for value in values)

    def rows(self, by_leader: Mapping[int, Sequence[int]]) -> tuple[Integers, Integers]:
        """What `each` gives, as two arrays."""
        lists = [by_leader.get(leader, ()) for leader in self.sizes]
        values = np.fromiter(chain.from_iterable(lists), np.int64)
        lengths = np.fromiter(map(len, lists), np.int64)
        counts = lengths[self.cohort_of]
        shifts = (np.cumsum(lengths) - lengths)[self.cohort_of] - (np.cumsum(counts) - counts)
        places = np.repeat(shifts, counts) + np.arange(counts.sum())
        return np.repeat(self.households, counts), values[places]


def find_cohorts(db: Connection, asked: Assignments) -> Cohorts | None:
    """None if too few households are alike."""
    households, requests = _signatures(asked.households, asked.move_of)
    known, timelines = _signatures(*read_spans(db, households))
    pasts = np.zeros(len(households), np.int64)
    pasts[np.searchsorted(households, known)] = timelines + 1
    _, firsts, cohort_of, sizes = np.unique(
        requests * (pasts.max() + 1) + pasts,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    if len(firsts) * _LEAST_SIZE > len(households):
        return None
    leaders = households[firsts]
    theirs = asked.only(np.isin(asked.households, leaders))
    by_leader = dict(zip(leaders.tolist(), sizes.tolist(), strict=True))
    return Cohorts(households, cohort_of, by_leader, list(theirs))


def _signatures(households: Integers, codes: Integers) -> tuple[Integers, Integers]:
    """Each household once, with a number that is equal where the codes of their rows are."""
    order = np.argsort(households, kind="stable")
    codes = codes[order]
    unique, firsts, counts = np.unique(households[order], return_index=True, return_counts=True)
    signatures = codes[firsts]
    if len(several := np.flatnonzero(counts > 1)):
        numbers: dict[tuple[int, ...], int] = defaultdict(count(int(codes.max()) + 1).__next__)
        listed = codes.tolist()
        bounds = zip(firsts[several].tolist(), (firsts + counts)[several].tolist(), strict=True)
        signatures[several] = [numbers[tuple(listed[first:last])] for first, last in bounds]
    return unique, signatures
