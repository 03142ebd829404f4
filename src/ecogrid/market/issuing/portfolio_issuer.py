"""Drafts, signs and stores portfolios' announcements, a few in each transaction."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

from sqlalchemy import insert, update

from ecogrid.errors import InputError
from ecogrid.market import log, portfolios
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.issuing import portfolio_archive, portfolio_members
from ecogrid.market.issuing.outbox import Batch, Outbox
from ecogrid.market.keys import Keys
from ecogrid.market.portfolios import Portfolio
from ecogrid.market.store import tables
from ecogrid.model.members import Members
from ecogrid.model.streams import Update
from ecogrid.wire.announcements import Draft
from ecogrid.wire.signer import Signer

AT_ONCE = 8
"""The portfolios of one transaction. Prices and commands wait for its lock."""
_DRAFTING_SECONDS = 0.1
"""Of processor time. After a large portfolio, what is pressing is looked at again."""
_LOCKED_SECONDS = 0.03
"""A `changes` is drafted under the store's lock, and no other is begun after this long."""


@dataclass(frozen=True, slots=True)
class _Drafted:
    portfolio: Portfolio
    full: Draft
    unchanged: Draft
    """Its `changes`, if nobody moves meanwhile."""


class PortfolioIssuer:
    """It keeps no state, and what it issues is right by the store, whoever else is issuing."""

    def __init__(self, context: Context, keys: Keys, outbox: Outbox) -> None:
        self._context, self._keys, self._outbox = context, keys, outbox
        self._settings = context.settings

    def issue_fulls(self, keys: Iterable[int], give_way: Callable[[], None]) -> dict[int, str]:
        """Give one or more of these a `full` and its `changes`. Returns the refusals, by key.

        `give_way` is called before each draft and before the write, with no lock held.
        """
        signer = self._keys.accepted_signer()
        drafts, refused, deadline = [], {}, time.thread_time() + _DRAFTING_SECONDS
        with self._context.store.read() as db:
            change, catalogue = log.last_change(db), Catalogue(db, self._settings)
            for key in keys:
                give_way()
                portfolio = portfolios.by_key(db, key)
                scope = db, self._settings, catalogue, portfolio, self._context.clock.now()
                try:
                    full = self._draft(Update.FULL, portfolio_members.full_members(*scope))
                except InputError as error:
                    refused[key] = str(error)
                    continue
                unchanged = portfolio_members.changed_members(*scope, {})
                drafts.append(_Drafted(portfolio, full, self._draft(Update.CHANGES, unchanged)))
                if time.thread_time() > deadline:
                    break
        give_way()
        with self._outbox.batch() as batch:
            if (latest := log.last_change(batch.db)) != change:
                catalogue = Catalogue(batch.db, self._settings)
            for drafted in drafts:
                portfolio, changes = drafted.portfolio, drafted.unchanged
                if latest != change:
                    if portfolios.by_key(batch.db, portfolio.key) != portfolio:
                        continue
                    if (moved := self._changes(batch, catalogue, portfolio, change)) is None:
                        continue
                    changes = moved
                if portfolio.closed is None:
                    base = self._store(batch, signer, portfolio, drafted.full, change, None)
                    self._store(batch, signer, portfolio, changes, latest, base)
            _count(batch)
        return refused

    def issue_changes(self, keys: Iterable[int]) -> list[int]:
        """Give one or more of these a `changes`. Returns those that need a `full` instead."""
        signer, outgrown = self._keys.accepted_signer(), []
        with self._outbox.batch() as batch:
            latest, catalogue = log.last_change(batch.db), Catalogue(batch.db, self._settings)
            deadline = time.monotonic() + _LOCKED_SECONDS
            for key in keys:
                portfolio = portfolios.by_key(batch.db, key)
                full = portfolio_archive.latest(batch.db, key, Update.FULL)
                if (
                    full
                    and full.change >= portfolio.revision
                    and full.expires > batch.now
                    and (changes := self._changes(batch, catalogue, portfolio, full.change))
                ):
                    self._store(batch, signer, portfolio, changes, latest, full.sequence)
                else:
                    outgrown.append(key)
                if time.monotonic() > deadline:
                    break
            _count(batch)
        return outgrown

    def _changes(
        self, batch: Batch, catalogue: Catalogue, portfolio: Portfolio, after_change: int
    ) -> Draft | None:
        """None if too many have moved."""
        most = self._settings.announcements.max_changes
        since = portfolio_members.moved_since(batch.db, portfolio, after_change, most)
        if since is None:
            return None
        members = portfolio_members.changed_members(
            batch.db, self._settings, catalogue, portfolio, batch.now, since
        )
        return self._draft(Update.CHANGES, members)

    def _draft(self, kind: Update, members: Members) -> Draft:
        settings = self._settings.announcements
        return Draft(kind, members, gzip_above=settings.gzip_above_bytes if settings.gzip else None)

    def _store(
        self,
        batch: Batch,
        signer: Signer,
        portfolio: Portfolio,
        draft: Draft,
        change: int,
        base: int | None,
    ) -> int:
        expires = batch.now + timedelta(seconds=self._settings.announcements.expiry_seconds)
        stamp = batch.stamp(expires, base, self._settings.market.slot_seconds)
        body = draft.sign(replace(stamp, party=portfolio.name, households=portfolio.size), signer)
        row = {
            "sequence": stamp.sequence,
            "portfolio": portfolio.key,
            "kind": str(draft.update),
            "issued": stamp.issued,
            "expires": stamp.expires,
            "base": base,
            "change": change,
            "signer": serial_of(signer),
            "households": portfolio.size,
            "size": len(body),
            "body": portfolio_archive.pack(body),
        }
        batch.db.execute(insert(tables.portfolio_messages), row)
        return stamp.sequence


def serial_of(signer: Signer) -> str:
    return f"{signer.certificate.serial_number:x}"


def _count(batch: Batch) -> None:
    batch.db.execute(update(tables.market).values(last_sequence=batch.last_sequence))
