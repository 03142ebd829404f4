"""oadrPoll. Nearly every poll finds nothing new, and is answered from memory.

That memory is checked against the store's counters, in a read that begins after the poll arrived
and is shared by all the polls that are waiting. So no answer is older than its question.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import LAST_REVISION, Call, Node
from ecogrid.gateways.interop.openadr import deliveries, exchanges, reports, writing
from ecogrid.gateways.interop.openadr.writing import Outcome, leaf, signed_object
from ecogrid.gateways.interop.services.feedback import Feedback
from ecogrid.gateways.interop.services.register import wants_signatures
from ecogrid.gateways.shared.batches import Batches
from ecogrid.market.parties import Party, Roll
from ecogrid.market.store import tables as market_tables
from ecogrid.model.times import floor_time

_COUNTERS = select(market_tables.market.c.last_change, LAST_REVISION.scalar_subquery())


@dataclass(frozen=True, slots=True)
class State:
    """The store at one moment."""

    change: int
    revision: int
    roll: Roll
    by_id: dict[str, Party]


@dataclass(frozen=True, slots=True)
class Quiet:
    """A VEN has no news, as of a state and for a while."""

    change: int
    revision: int
    since: datetime
    until: datetime
    message: str
    unsigned_reply: bytes | None
    """The message as it is sent, unless the VEN has asked for signatures."""


class Polls:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._state: State | None = None
        self._readings = Batches(self._state_for_all)
        self._revisions: dict[str, int] = {}
        self._quiet: dict[str, Quiet] = {}
        self._usual: dict[str, bytes] = {}

    def state(self) -> asyncio.Future[State]:
        return self._readings.ask(None)

    def quiet(self, ven: Party, state: State) -> Quiet | None:
        known = self._quiet.get(ven.id)
        if known is None or known.change < state.change:
            return None
        fresh = known.revision >= self._revisions.get(ven.id, 0)
        return (
            known if fresh and known.since <= self._node.market.clock.now() < known.until else None
        )

    def note_usual(self, ven: Party, poll: bytes) -> None:
        """A VEN's polls are all alike, so one that needs no signed reply is read only once."""
        self._usual[ven.id] = poll

    def is_usual(self, ven: Party, poll: bytes) -> bool:
        return self._usual.get(ven.id) == poll

    def answer(self, ven: Party, state: State) -> str:
        """On a worker. The lock for writing is taken only if there is news to record as sent."""
        with self._node.read(ven) as call:
            if (signed := wants_signatures(call, ven)) is None:
                return signed_object("oadrRequestReregistration", leaf("ei:venID", ven.id))
            plan, awaited = deliveries.plan(call, ven), reports.awaited(call, ven)
            if not (plan.due(call.now) or reports.untold(call, awaited)):
                until, message = self._quiet_until(call, plan, awaited), _nothing(ven)
                known = call.now, until, message, None if signed else writing.payload(message)
                self._quiet[ven.id] = Quiet(state.change, state.revision, *known)
                return message
        with self._node.write(ven) as call:
            plan = deliveries.plan(call, ven)
            untold = reports.untold(call, reports.awaited(call, ven))
            # A VEN that never confirms its events must still hear of its reports.
            if plan.changed or (plan.due(call.now) and not untold):
                return exchanges.distribute(call, ven, plan, None)
            return reports.tell(call, ven, untold[0]) if untold else _nothing(ven)

    def _quiet_until(self, call: Call, plan: deliveries.Plan, awaited: list[Feedback]) -> datetime:
        slot = self._node.market.settings.market.slot
        reminders = [f.told + deliveries.PATIENCE for f in awaited if f.told]
        return min([floor_time(call.now, slot) + slot, *plan.moments(), *reminders])

    def _state_for_all(self, waiting: Sequence[None]) -> list[State]:
        self._state = self._read_state(self._state)
        return [self._state] * len(waiting)

    def _read_state(self, last: State | None) -> State:
        market, parties = self._node.market, tables.parties.c
        with market.context.store.read() as db:
            change, revision = db.execute(_COUNTERS).one()
            if last is not None and revision != last.revision:
                touched = select(parties.party, parties.revision)
                for party, number in db.execute(touched.where(parties.revision > last.revision)):
                    self._revisions[party] = number
        roll = last.roll if last and last.change == change else market.parties.roll()
        if last is not None and roll is last.roll:
            return State(change, revision, roll, last.by_id)
        by_id = {party.id: party for party in roll.by_name.values()}
        for known in (self._quiet, self._usual, self._revisions):
            for removed in {*known} - by_id.keys():
                del known[removed]
        return State(change, revision, roll, by_id)


def _nothing(ven: Party) -> str:
    return writing.response(Outcome(""), ven.id)
