"""oadrPoll. Nearly every poll finds nothing new, and is answered from memory.

That memory is checked against the store's counters, in a read that begins after the poll arrived
and is shared by all the polls that are waiting. So no answer is older than its question.
The polls that memory cannot answer are worked out together, and their news is stored in one write.
When several of them find nothing, as after a change elsewhere or in a new slot, the round also
works out VENs that have yet to poll, since the queries cost far more than each further VEN.
"""

import asyncio
from collections.abc import Container, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import NamedTuple

from sqlalchemy import select

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import LAST_REVISION, Node
from ecogrid.gateways.interop.openadr import deliveries, exchanges, reports, writing
from ecogrid.gateways.interop.openadr.reports import INQUIRIES
from ecogrid.gateways.interop.openadr.writing import Outcome, leaf, signed_object
from ecogrid.gateways.shared.batches import Batches
from ecogrid.market.parties import Party, Roll
from ecogrid.market.store import tables as market_tables
from ecogrid.model.times import floor_time

_LARGEST_ROUND = 200
_MISSES_BEFORE_LOOKING_AHEAD = 16
_LARGEST_LOOK_AHEAD = 500
_COUNTERS = select(market_tables.market.c.last_change, LAST_REVISION.scalar_subquery())


@dataclass(frozen=True, slots=True)
class State:
    """The store at one moment."""

    change: int
    revision: int
    roll: Roll
    by_id: dict[str, Party]


class Reply(NamedTuple):
    message: str
    signed: bool
    """Whether the VEN has asked for signatures."""


@dataclass(frozen=True, slots=True)
class Quiet:
    """A VEN has no news, as of a state and for a while."""

    change: int
    revision: int
    since: datetime
    until: datetime
    reply: Reply


class Polls:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._state: State | None = None
        self._readings = Batches(self._state_for_all)
        self._rounds = Batches(self._answer_all, _LARGEST_ROUND)
        self._revisions: dict[str, int] = {}
        self._quiet: dict[str, Quiet] = {}
        self._usual: dict[str, bytes] = {}
        self._expected: dict[str, None] = {}
        self._misses = 0

    def state(self) -> asyncio.Future[State]:
        return self._readings.ask(None)

    async def answer(self, ven: Party, state: State) -> Reply:
        self._expected[ven.id] = None
        known = self._remembered(ven.id, state, self._node.market.clock.now())
        return known or await self._rounds.ask((ven, state))

    def note_usual(self, ven: Party, poll: bytes) -> None:
        """A VEN's polls are all alike, so one that is not signed is read only once."""
        self._usual[ven.id] = poll

    def is_usual(self, ven: Party, poll: bytes) -> bool:
        return self._usual.get(ven.id) == poll

    def _remembered(self, ven_id: str, state: State, now: datetime) -> Reply | None:
        known = self._quiet.get(ven_id)
        if (
            known is not None
            and known.change >= state.change
            and known.revision >= self._revisions.get(ven_id, 0)
            and known.since <= now < known.until
        ):
            return known.reply
        return None

    def _answer_all(self, polls: Sequence[tuple[Party, State]]) -> list[Reply]:
        """The lock for writing is taken only if there is news to record as sent."""
        state = max((state for _, state in polls), key=lambda s: (s.change, s.revision))
        vens, now = {ven.id: ven for ven, _ in polls}, self._node.market.clock.now()
        replies = {id: known for id in vens if (known := self._remembered(id, state, now))}
        if asked := [ven for ven in vens.values() if ven.id not in replies]:
            found = self._find_quiet([*asked, *self._ahead(vens, state, now)], state)
            self._misses += sum(ven.id in found for ven in asked)
            replies |= found
        if with_news := [ven for ven in asked if ven.id not in replies]:
            replies |= self._tell(with_news)
        return [replies[ven.id] for ven, _ in polls]

    def _ahead(self, polling: Container[str], state: State, now: datetime) -> list[Party]:
        """Some VENs that have polled before, and whose next poll memory could not answer."""
        if self._misses < _MISSES_BEFORE_LOOKING_AHEAD:
            return []
        self._misses = 0
        others = (id for id in [*self._expected] if id not in polling)
        stale = (id for id in others if not self._remembered(id, state, now))
        taken = [*islice(stale, _LARGEST_LOOK_AHEAD)]
        for id in taken:
            self._expected.pop(id, None)
        return [state.by_id[id] for id in taken if id in state.by_id]

    def _find_quiet(self, vens: Sequence[Party], state: State) -> dict[str, Reply]:
        """The replies to those that have no news, which are remembered."""
        slot, replies = self._node.market.settings.market.slot, {}
        with self._node.read() as call:
            plans, awaited = deliveries.plans(call, vens), reports.awaited(call, vens)
            inquiries, slot_end = INQUIRIES.of_each(call, vens), floor_time(call.now, slot) + slot
        for ven in vens:
            plan, requests = plans.get(ven.id), awaited[ven.id]
            if (
                not plan
                or plan.due(call.now)
                or inquiries[ven.id]
                or reports.untold(call, requests)
            ):
                continue
            reminders = [f.told + deliveries.PATIENCE for f in requests if f.told]
            until, known = min([slot_end, *plan.moments(), *reminders]), self._quiet.get(ven.id)
            reply = Reply(known.reply.message if known else _nothing(ven), plan.signed)
            self._quiet[ven.id] = Quiet(state.change, state.revision, call.now, until, reply)
            replies[ven.id] = reply
        return replies

    def _tell(self, vens: Sequence[Party]) -> dict[str, Reply]:
        replies, sending = {}, {}
        with self._node.write() as call:
            plans, awaited = deliveries.plans(call, vens), reports.awaited(call, vens)
            inquiries = INQUIRIES.of_each(call, vens)
            for ven in vens:
                if (plan := plans.get(ven.id)) is None:
                    replies[ven.id] = _register_again(ven)
                    continue
                untold, asked = reports.untold(call, awaited[ven.id]), inquiries[ven.id]
                # A VEN that never confirms its events must still hear of its reports.
                if plan.changed or (plan.due(call.now) and not (untold or asked)):
                    sending[ven] = plan
                elif asked:
                    replies[ven.id] = Reply(reports.offer_none(call, ven, asked[0]), plan.signed)
                else:
                    message = reports.tell(call, ven, untold[0]) if untold else _nothing(ven)
                    replies[ven.id] = Reply(message, plan.signed)
            sent = deliveries.record_sent(call, [*sending.values()])
        for ven, plan in zip(sending, sent, strict=True):
            replies[ven.id] = Reply(exchanges.distribution(call, ven, plan, None), plan.signed)
        return replies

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
        for known in (self._quiet, self._usual, self._revisions, self._expected):
            for removed in {*known} - by_id.keys():
                known.pop(removed, None)
        return State(change, revision, roll, by_id)


def _register_again(ven: Party) -> Reply:
    return Reply(signed_object("oadrRequestReregistration", leaf("ei:venID", ven.id)), False)


def _nothing(ven: Party) -> str:
    return writing.response(Outcome(""), ven.id)
