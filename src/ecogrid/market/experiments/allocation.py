"""Seeded, stratified allocation of households to sequences of arms. No I/O, no clock.

Every draw is a SHA-256 of the seed, and all arithmetic is on integers. So an allocation depends
on no library's generator, and can be repeated years later. Changing what this module draws, or
in which order, changes the allocation of every design that has been registered.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, count, cycle
from math import lcm
from operator import eq

Stratum = tuple[str, ...]
ArmOrder = tuple[int, ...]
"""A sequence: the position of the arm that a household is in, for each period."""
Counts = Mapping[tuple[Stratum, int], int]
"""The households allocated so far, by stratum and the number of their sequence."""


def parallel(
    strata: Mapping[int, Stratum], shares: Sequence[Decimal], seed: int
) -> dict[int, ArmOrder]:
    """Each arm gets its share to within one household, of each stratum and of the whole."""
    draws = _Draws(seed)
    groups = _shuffled_strata(strata, draws)
    sizes = _round_table([len(g) for g in groups], _weights(shares), draws)
    allocation: dict[int, ArmOrder] = {}
    for households, row in zip(groups, sizes, strict=True):
        places = [(arm,) for arm, size in enumerate(row) for _ in range(size)]
        allocation.update(zip(households, places, strict=True))
    return allocation


def crossover(strata: Mapping[int, Stratum], arms: int, seed: int) -> dict[int, ArmOrder]:
    """In each stratum the sequences, and the arms in every period, are equal to within one.

    A Latin square has each arm once in every period. So a stratum is dealt whole squares, and
    what is left over goes to different rows of one square.
    """
    draws = _Draws(seed)
    squares = williams_squares(arms)
    # Each square is dealt on from where the last stratum left off, which evens out the whole.
    rows = [cycle([square[row] for row in draws.shuffled(range(arms))]) for square in squares]
    dealt = [0] * len(squares)
    allocation: dict[int, ArmOrder] = {}
    for households in _shuffled_strata(strata, draws):
        turns = cycle(sorted(draws.shuffled(range(len(squares))), key=dealt.__getitem__))
        for first, square in zip(range(0, len(households), arms), turns, strict=False):
            block = households[first : first + arms]
            allocation.update(zip(block, rows[square], strict=False))
            dealt[square] += len(block)
    return allocation


def extend_parallel(
    late: Mapping[int, Stratum], earlier: Counts, shares: Sequence[Decimal], seed: int
) -> dict[int, int]:
    """The arm of each late household. Those that are behind their share get the new places.

    Where a stratum leaves a choice, it is drawn among the arms that are behind in the whole.
    """
    draws, weights = _late_draws(late, seed), _weights(shares)
    unit, arms = sum(weights), range(len(weights))
    groups = _shuffled_strata(late, draws)
    everyone = sum(earlier.values()) + len(late)
    # What each arm lacks of its share, in `unit`s of a household.
    in_all = [weight * everyone for weight in weights]
    for (_, arm), households in earlier.items():
        in_all[arm] -= households * unit
    owed: list[list[int]] = []
    places: list[list[int]] = [[] for _ in groups]

    def give(group: int, arm: int) -> None:
        places[group].append(arm)
        owed[group][arm] -= unit
        in_all[arm] -= unit

    for number, group in enumerate(groups):
        counts = [earlier.get((late[group[0]], arm), 0) for arm in arms]
        size = sum(counts) + len(group)
        owed.append([weights[arm] * size - counts[arm] * unit for arm in arms])
        while len(places[number]) < len(group) and max(owed[number]) >= unit:
            give(number, owed[number].index(max(owed[number])))
    allocation: dict[int, int] = {}
    for number, group in enumerate(groups):
        while len(places[number]) < len(group):
            behind = {arm: lack for arm, lack in enumerate(owed[number]) if lack > 0}
            give(
                number, draws.weighted({a: w for a, w in behind.items() if in_all[a] > 0} or behind)
            )
        allocation.update(zip(group, places[number], strict=True))
    return allocation


def extend_crossover(
    late: Mapping[int, Stratum], earlier: Counts, sequences: Sequence[Sequence[object]], seed: int
) -> dict[int, int]:
    """The sequence of each late household: one that is rarest in its stratum.

    Of those, it is one whose arms are rarest in their periods, there and then in the whole.
    """
    draws, numbers = _late_draws(late, seed), range(len(sequences))
    shared = [[sum(map(eq, one, other)) for other in sequences] for one in sequences]
    in_all: Counter[int] = Counter()
    for (_, number), households in earlier.items():
        in_all[number] += households
    allocation: dict[int, int] = {}
    for group in _shuffled_strata(late, draws):
        counts = Counter({n: earlier.get((late[group[0]], n), 0) for n in numbers})
        for household in group:
            ranks = [
                (counts[n], *(sum(c[m] * shared[n][m] for m in numbers) for c in (counts, in_all)))
                for n in numbers
            ]
            best = min(ranks)
            allocation[household] = draws.weighted({n: 1 for n in numbers if ranks[n] == best})
            counts[allocation[household]] += 1
            in_all[allocation[household]] += 1
    return allocation


def williams_squares(arms: int) -> list[list[ArmOrder]]:
    """Latin squares in which every arm follows every other equally often.

    An even number of arms needs one square, and an odd number its mirror image too.
    """
    first = [(period + 1) // 2 if period % 2 else -(period // 2) for period in range(arms)]
    square = [tuple((arm + shift) % arms for arm in first) for shift in range(arms)]
    return [square, [row[::-1] for row in square]] if arms % 2 else [square]


class _Draws:
    def __init__(self, seed: int | str) -> None:
        self._seed, self._counter = seed, count()

    def of(self, label: str) -> int:
        return int.from_bytes(hashlib.sha256(f"{self._seed}:{label}".encode()).digest())

    def below(self, limit: int) -> int:
        return self.of(f"draw:{next(self._counter)}") % limit

    def shuffled(self, items: Iterable[int]) -> list[int]:
        return sorted(items, key=lambda _: self.below(2**256))

    def weighted(self, weights: Mapping[int, int]) -> int:
        drawn = self.below(sum(weights.values()))
        ends = zip(weights, accumulate(weights.values()), strict=True)
        return next(item for item, end in ends if drawn < end)


def _late_draws(late: Iterable[int], seed: int) -> _Draws:
    """Each enrolment has draws of its own, or every single household would get the same one."""
    return _Draws(f"{seed}:late:{hashlib.sha256(repr(sorted(late)).encode()).hexdigest()}")


def _weights(shares: Sequence[Decimal]) -> list[int]:
    fractions = [Fraction(share) for share in shares]
    scale = lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * scale) for fraction in fractions]


def _shuffled_strata(strata: Mapping[int, Stratum], draws: _Draws) -> list[list[int]]:
    """Ordered by install number and seed alone, so neither row order nor spelling matters."""
    groups: defaultdict[Stratum, list[int]] = defaultdict(list)
    for household in sorted(strata, key=lambda number: draws.of(f"household:{number}")):
        groups[strata[household]].append(household)
    return sorted(groups.values(), key=min)


def _round_table(sizes: Sequence[int], weights: Sequence[int], draws: _Draws) -> list[list[int]]:
    """Split each size by the weights, rounding every cell and every column's sum up or down.

    This is unbiased controlled rounding. The cells that are not whole yet form cycles through
    rows and columns. Adding to every other cell of a cycle and taking from the rest changes no
    sum; going as far as possible, in a direction drawn so that the expected change is zero,
    makes at least one cell whole.
    """
    unit = sum(weights)
    table = [[size * weight for weight in weights] for size in sizes]
    # One more row makes each column's sum whole, as each row's is. Then a walk never gets stuck.
    table.append([-sum(sizes) * weight % unit for weight in weights])
    open_rows = [
        dict.fromkeys(r for r, row in enumerate(table) if row[column] % unit)
        for column in range(len(weights))
    ]
    while any(open_rows):
        cells = _cycle_of_open_cells(open_rows)
        signs = [(-1) ** position for position in range(len(cells))]
        signed = [sign * table[r][c] for sign, (r, c) in zip(signs, cells, strict=True)]
        up, down = min(-value % unit for value in signed), min(value % unit for value in signed)
        step = up if draws.below(up + down) < down else -down
        for sign, (row, column) in zip(signs, cells, strict=True):
            table[row][column] += sign * step
            if not table[row][column] % unit:
                del open_rows[column][row]
    return [[cell // unit for cell in row] for row in table[:-1]]


def _cycle_of_open_cells(open_rows: Sequence[dict[int, None]]) -> list[tuple[int, int]]:
    """Cells as (row, column). Each shares its row or, in turn, its column with the next."""
    column = next(column for column, rows in enumerate(open_rows) if rows)
    row, walk = -1, []
    reached = {("column", column): 0}
    for line in cycle(("row", "column")):
        if line == "row":
            row = next(r for r in reversed(open_rows[column]) if r != row)
        else:
            column = next(c for c, rows in enumerate(open_rows) if row in rows and c != column)
        walk.append((row, column))
        first = reached.setdefault((line, row if line == "row" else column), len(walk))
        if first < len(walk):
            break
    return walk[first:]
