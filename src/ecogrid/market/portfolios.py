"""Portfolios in the store: the households that each party may know of, now and in the past."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, func, insert, or_, select, update

from ecogrid.errors import InputError
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches, insert_rows

MOST_HOLDINGS = 3_000_000
"""The sizes of all portfolios together. Issuing them again costs what a `full` of as many does."""

_portfolios, _holdings = tables.portfolios.c, tables.holdings.c
_OPEN = _portfolios.closed.is_(None)
HELD = (_holdings.portfolio == bindparam("portfolio")) & _holdings.removed.is_(None)
"""The rows of `holdings` that are in one portfolio now."""
_HOUSEHOLDS = select(_holdings.household).where(HELD).order_by(_holdings.household)
_BY_KEY = select(tables.portfolios).where(_portfolios.key == bindparam("key"))
_BATCH = 5000


@dataclass(frozen=True, slots=True)
class Portfolio:
    key: int
    party: str
    """The party's id. A later party of the same name has another portfolio."""
    name: str
    size: int
    revision: int
    """The last change to it."""
    closed: int | None
    """The change that removed its party."""


def by_key(db: Connection, key: int) -> Portfolio:
    return Portfolio(*db.execute(_BY_KEY, {"key": key}).one())


def of_party(db: Connection, party: str) -> Portfolio | None:
    row = db.execute(select(tables.portfolios).where(_portfolios.party == party)).first()
    return None if row is None else Portfolio(*row)


def changed_after(db: Connection, change: int = -1) -> list[Portfolio]:
    """By default all that there have been. The oldest first."""
    query = select(tables.portfolios).where(_portfolios.revision > change).order_by(_portfolios.key)
    return [Portfolio(*row) for row in db.execute(query)]


def households(db: Connection, key: int) -> list[int]:
    return [*db.scalars(_HOUSEHOLDS, {"portfolio": key})]


def households_after(db: Connection, key: int, change: int) -> list[int]:
    """As the portfolio was once that change had been made."""
    query = select(_holdings.household).where(
        _holdings.portfolio == key,
        _holdings.added <= change,
        or_(_holdings.removed.is_(None), _holdings.removed > change),
    )
    return [*db.scalars(query.order_by(_holdings.household))]


def has_room_for_device(db: Connection, settings: Settings) -> bool:
    """Households' own logins take at most half of the portfolios, so that they bar no optimizer."""
    most, parties = settings.announcements.max_portfolios, tables.parties.c
    counts = select(func.count(), func.count(parties.household), func.sum(_portfolios.size))
    joined = tables.portfolios.join(tables.parties, parties.id == _portfolios.party)
    total, devices, held = db.execute(counts.select_from(joined)).one()
    return bool(total < most and 2 * devices < most and (held or 0) < MOST_HOLDINGS)


def create(db: Connection, settings: Settings, party: str, name: str, change: int) -> Portfolio:
    """An empty one."""
    most = settings.announcements.max_portfolios
    if db.execute(select(func.count()).where(_OPEN)).scalar_one() >= most:
        raise InputError(
            f"The market has reached its limit of {most:,} portfolios (max_portfolios). "
            "Remove a party, or put these households in a portfolio that exists."
        )
    key = (db.scalar(select(func.max(_portfolios.key))) or 0) + 1
    row = {"key": key, "party": party, "name": name, "size": 0, "revision": change}
    db.execute(insert(tables.portfolios), row)
    return Portfolio(key, party, name, 0, change, None)


def edit(
    db: Connection, portfolio: Portfolio, add: Collection[int], remove: Collection[int], change: int
) -> None:
    """`add` are not in it, and `remove` are."""
    growth = len(add) - len(remove)
    held = db.scalar(select(func.sum(_portfolios.size)).where(_OPEN)) or 0
    if growth > 0 and held + growth > MOST_HOLDINGS:
        raise InputError(
            f"The portfolios would hold {held + growth:,} households in all, and the limit is "
            f"{MOST_HOLDINGS:,}. A party that needs nearly all of them can do without a portfolio."
        )
    own = _holdings.portfolio == portfolio.key, _holdings.removed.is_(None)
    for batch in batches(remove, _BATCH):
        taken = update(tables.holdings).where(*own, _holdings.household.in_(batch))
        db.execute(taken.values(removed=change))
    insert_rows(db, tables.holdings, ((portfolio.key, each, change, None) for each in sorted(add)))
    row = update(tables.portfolios).where(_portfolios.key == portfolio.key)
    db.execute(row.values(size=portfolio.size + growth, revision=change))


def close(db: Connection, portfolio: Portfolio, change: int) -> None:
    own = _holdings.portfolio == portfolio.key, _holdings.removed.is_(None)
    db.execute(update(tables.holdings).where(*own).values(removed=change))
    row = update(tables.portfolios).where(_portfolios.key == portfolio.key)
    db.execute(row.values(size=0, revision=change, closed=change))
