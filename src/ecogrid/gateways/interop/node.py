"""The market as a virtual top node, and one party's call on it: a transaction with a caller."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from pydantic import ValidationError
from sqlalchemy import Connection, bindparam, func, insert, select, update

from ecogrid.errors import InputError, NotFoundError
from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.errors import ConflictError, NotAllowedError, problems_of
from ecogrid.gateways.interop.event_book import EventBook
from ecogrid.gateways.interop.settings import InteropSettings
from ecogrid.gateways.interop.values import whole_second
from ecogrid.gateways.shared.upcoming_prices import UpcomingPrices
from ecogrid.market.market import Market
from ecogrid.market.parties import Party, Role
from ecogrid.market.settings import read_section
from ecogrid.market.store import tables as market_tables

_parties = tables.parties.c
LAST_REVISION = select(func.coalesce(func.max(_parties.revision), 0))
REGISTERED = (
    select(_parties.party)
    .join(market_tables.parties, market_tables.parties.c.id == _parties.party)
    .where(_parties.registration.is_not(None))
)
"""The ids of the parties that are registered, and that the operator has not removed since."""


class Node:
    def __init__(self, market: Market, settings: InteropSettings, upcoming: UpcomingPrices) -> None:
        market.context.store.migrate(Path(__file__).with_name("migrations"), "interop_version")
        self.market, self.settings, self.upcoming = market, settings, upcoming
        self.events = EventBook(market)
        # In capitals, because openleadr refuses the events of a VTN whose id has none.
        self.vtn_id = f"ECOGRID-{market.settings.market.id}"
        self._seen: dict[str, datetime] = {}

    @classmethod
    def open(cls, market: Market) -> "Node":
        """For a command, which runs beside `serve` or without it."""
        table = market.settings.gateways.get("interop", {})
        settings = read_section(
            InteropSettings, table, market.directory.root, "gateways", "interop"
        )
        if not settings.enabled:
            raise InputError(
                "Energy Interoperation is off in this market. Set enabled = true under "
                "[gateways.interop] in ecogrid.toml, and restart `ecogrid serve`."
            )
        return cls(market, settings, UpcomingPrices(market))

    def read(self, party: Party | None = None) -> AbstractContextManager["Call"]:
        return self._call(self.market.context.store.read(), party)

    def write(self, party: Party | None = None) -> AbstractContextManager["Call"]:
        """The store has one writer at a time, so what a call has read stays true until it ends."""
        return self._call(self.market.context.store.write(), party)

    def saw(self, party: Party) -> None:
        """Only in memory until `store_seen`, so that a poll costs no write."""
        self._seen[party.id] = self.market.clock.now()

    def store_seen(self) -> None:
        if rows := [{"id": party, "at": self._seen.pop(party)} for party in [*self._seen]]:
            theirs = update(tables.parties).where(_parties.party == bindparam("id"))
            with self.write() as call:
                call.db.execute(theirs.values(last_seen=bindparam("at")), rows)

    @contextmanager
    def _call(
        self, transaction: AbstractContextManager[Connection], party: Party | None
    ) -> Iterator["Call"]:
        try:
            with transaction as db:
                yield Call(self, db, whole_second(self.market.clock.now()), party)
        except ValidationError as error:
            raise problems_of(error) from None


@dataclass(frozen=True, slots=True)
class Call:
    node: Node
    db: Connection
    now: datetime
    caller: Party | None
    """None for the market's own work, and for whoever runs its commands."""

    @property
    def by_operator(self) -> bool:
        return self.caller is None or self.caller.role is Role.OPERATOR

    def require_operator(self) -> None:
        if not self.by_operator:
            raise NotAllowedError("This needs the login of an operator.")

    def party(self) -> Party:
        """The caller, who must have registered."""
        if self.caller is None or not self.is_registered(self.caller.id):
            raise NotAllowedError("This party is not registered. Register it first.")
        return self.caller

    def ven(self, named: str | None = None) -> Party:
        """The VEN that the call is about: the caller, or one that an operator has `named`."""
        if self.by_operator and named is not None:
            party = self.find(named)
        else:
            party = self.party()
            if named not in (None, party.name, party.id):
                raise NotAllowedError("Only an operator may ask about another party.")
        if party.household is None:
            raise NotAllowedError(f"This is for a VEN, and {party.name!r} has no household.")
        return party

    def find(self, name: str) -> Party:
        """A registered party, by its name or its id."""
        parties = self.node.market.parties.roll().by_name
        party = parties.get(name) or next((p for p in parties.values() if p.id == name), None)
        if party is None or not self.is_registered(party.id):
            raise NotFoundError(f"No party {name!r} is registered.")
        return party

    def is_registered(self, party_id: str) -> bool:
        return self.db.scalar(REGISTERED.where(_parties.party == party_id)) is not None

    def touch(self, party_id: str) -> int:
        """Note that something of a party's has changed, and give the change its number."""
        revision = int(self.db.execute(LAST_REVISION).scalar_one()) + 1
        known = update(tables.parties).where(_parties.party == party_id).values(revision=revision)
        if not self.db.execute(known).rowcount:
            row = {"party": party_id, "revision": revision, "wants_signatures": False}
            self.db.execute(insert(tables.parties).values(row))
        return revision

    def once(self, request_id: str, request: str, act: Callable[[], str]) -> str:
        """Act, unless this request has been acted on; either way, give its reply.

        The reply is stored in the transaction that acts, so neither outlasts the other.
        """
        assert self.caller is not None
        digest = hashlib.sha256(request.encode()).hexdigest()
        key = {"party": self.caller.id, "id": request_id}
        earlier = self.db.execute(select(tables.requests).filter_by(**key)).first()
        if earlier is None:
            reply = act()
            row = {**key, "digest": digest, "reply": reply, "at": self.now}
            self.db.execute(insert(tables.requests).values(row))
            return reply
        if earlier.digest != digest:
            raise ConflictError(
                f"The requestID {request_id!r} was used for another request. Give each its own."
            )
        return str(earlier.reply)


def check_modification(noun: str, current: int, given: int) -> None:
    if given != current:
        raise ConflictError(
            f"The {noun} is at modification {current}, not {given}. Request it, and try again."
        )
