"""Keeps the parties' values of one kind, and shows each only to those that it concerns."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

from sqlalchemy import (
    ColumnElement,
    Select,
    and_,
    bindparam,
    delete,
    func,
    insert,
    or_,
    select,
    update,
)

from ecogrid.errors import NotFoundError
from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.errors import ConflictError
from ecogrid.gateways.interop.node import REGISTERED, Call
from ecogrid.gateways.interop.values import EVERYONE, Id, Value
from ecogrid.market.parties import Party

PAGE = 200
MAX_KEPT = 10_000
"""Of one kind for one party, with those that are over and still within the retention."""

_records = tables.records.c
_OF_PARTIES = (
    select(_records.party, _records.body)
    .where(_records.kind == bindparam("kind"), _records.party.in_(bindparam("ids", expanding=True)))
    .where(or_(_records.ends.is_(None), _records.ends > bindparam("since")))
    .order_by(_records.revision)
)


class Record(Value):
    id: Id


R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Records(Generic[R]):
    kind: str
    model: type[R]
    ends: Callable[[R], datetime | None]
    """When a value is over. None is never."""
    max_open: int = 200

    def new_id(self) -> str:
        return f"{self.kind}-{secrets.token_hex(8)}"

    def id_for(self, party: Party, name: str) -> str:
        """The id of what a party has named itself, which no other party's name can give."""
        return f"{self.kind}-{hashlib.sha256(f'{party.id} {name}'.encode()).hexdigest()[:24]}"

    def add(self, call: Call, party: Party, value: R, counterparty: str | None = None) -> R:
        """`counterparty` is the id of a party that may see it too, or `*`."""
        theirs = self._select(func.count()).where(_records.party == party.id)
        if call.db.execute(theirs.where(_open(call))).scalar_one() >= self.max_open:
            raise ConflictError(
                f"A party may have {self.max_open} of the kind {self.kind!r} open. End one first."
            )
        if call.db.execute(theirs).scalar_one() >= MAX_KEPT:
            raise ConflictError(
                f"The market keeps {MAX_KEPT:,} of the kind {self.kind!r} for a party. "
                "Try again when the oldest have passed their retention."
            )
        key = {"kind": self.kind, "id": value.id, "party": party.id, "counterparty": counterparty}
        call.db.execute(insert(tables.records).values(key | self._row(call, party.id, value)))
        return value

    def replace(self, call: Call, value: R) -> R:
        row = self._row(call, self.owner(call, value), value)
        call.db.execute(update(tables.records).where(self._is(value.id)).values(row))
        return value

    def put(self, call: Call, party: Party, value: R) -> R:
        """Add or replace a value whose id came from `id_for`."""
        if self.find(call, party, value.id) is None:
            return self.add(call, party, value)
        return self.replace(call, value)

    def remove(self, call: Call, value: R) -> R:
        call.touch(self.owner(call, value))
        call.db.execute(delete(tables.records).where(self._is(value.id)))
        return value

    def owner(self, call: Call, value: R) -> str:
        return str(call.db.execute(select(_records.party).where(self._is(value.id))).scalar_one())

    def other_party(self, call: Call, value: R) -> str:
        """The id of the one of its two parties that is not the caller."""
        both = select(_records.party, _records.counterparty).where(self._is(value.id))
        owner, counterparty = call.db.execute(both).one()
        return str(counterparty if owner == call.party().id else owner)

    def find(self, call: Call, party: Party, id: str) -> R | None:
        return next(iter(self._load(call, _records.id == id, _records.party == party.id)), None)

    def own(self, call: Call, party: Party, id: str) -> R:
        """Another party's is as unknown as one that does not exist."""
        return self._found(self.find(call, party, id), id)

    def visible(self, call: Call, id: str) -> R:
        found = self._load(call, _records.id == id, _concerns(call.party()))
        return self._found(next(iter(found), None), id)

    def of(self, call: Call, party: Party, *, ended: bool = False) -> list[R]:
        """A party's own, in the order in which they were last written."""
        return self._load(call, _records.party == party.id, *([] if ended else [_open(call)]))

    def of_each(
        self, call: Call, parties: Sequence[Party], since: datetime | None = None
    ) -> defaultdict[str, list[R]]:
        """As `of`, by party id and in one query. With `since`, those that were open then."""
        found: defaultdict[str, list[R]] = defaultdict(list)
        if parties:
            asked = {"kind": self.kind, "ids": [p.id for p in parties], "since": since or call.now}
            for party, body in call.db.execute(_OF_PARTIES, asked):
                found[party].append(self.model.model_validate_json(body))
        return found

    def public(self, call: Call) -> list[R]:
        """The open ones that are for everyone."""
        return self._load(call, _public(), _open(call))

    def page(
        self,
        call: Call,
        id: str | None,
        after: str | None,
        ended: bool,
        other: Party | None = None,
    ) -> list[R]:
        """The one with an `id`, or the next of those that the caller may see, in order of id."""
        if id is not None:
            return [self.visible(call, id)]
        query = self._select(_records.body).where(_concerns(call.party()))
        if not ended:
            query = query.where(_open(call))
        if after is not None:
            query = query.where(_records.id > after)
        if other is not None:
            query = query.where(or_(_records.party == other.id, _records.counterparty == other.id))
        bodies = call.db.scalars(query.order_by(_records.id).limit(PAGE))
        return [self.model.model_validate_json(body) for body in bodies]

    def _found(self, value: R | None, id: str) -> R:
        if value is None:
            raise NotFoundError(f"This party has no {self.kind} {id!r}.")
        return value

    def _load(self, call: Call, *conditions: ColumnElement[bool]) -> list[R]:
        query = self._select(_records.body).where(*conditions).order_by(_records.revision)
        return [self.model.model_validate_json(body) for body in call.db.scalars(query)]

    def _select(self, column: ColumnElement[Any]) -> Select[Any]:
        return select(column).select_from(tables.records).where(_records.kind == self.kind)

    def _is(self, id: str) -> ColumnElement[bool]:
        return and_(_records.kind == self.kind, _records.id == id)

    def _row(self, call: Call, party_id: str, value: R) -> dict[str, object]:
        body = value.model_dump_json()
        return {"revision": call.touch(party_id), "ends": self.ends(value), "body": body}


def counterparty_of(call: Call, name: str) -> tuple[str, str]:
    """The name and the id of the party that the caller addresses. `*` is both for everyone."""
    if name == EVERYONE:
        return name, name
    party = call.find(name)
    if party.id == call.party().id:
        raise ConflictError("A party cannot be its own counterparty. Name another.")
    return party.name, party.id


def _open(call: Call) -> ColumnElement[bool]:
    return or_(_records.ends.is_(None), _records.ends > call.now)


def _public() -> ColumnElement[bool]:
    return and_(_records.counterparty == EVERYONE, _records.party.in_(REGISTERED))


def _concerns(party: Party) -> ColumnElement[bool]:
    return or_(_records.party == party.id, _records.counterparty == party.id, _public())
