"""EiDistributeQuote and EiDistributeProgCall as retained messages on the market's broker."""

from collections.abc import Iterable

from sqlalchemy import func, select

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import REGISTERED, Call, Node
from ecogrid.gateways.interop.services import programs, quotes
from ecogrid.gateways.interop.services.postings import Posting, topic_of
from ecogrid.gateways.interop.values import EVERYONE
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.service import Service
from ecogrid.market.store import tables as market_tables
from ecogrid.model.times import floor_time

_KINDS = (quotes.QUOTES, programs.CALLS)
_COUNTERS = select(market_tables.market.c.leader_epoch, market_tables.market.c.last_change)
_records = tables.records.c
_POSTINGS = select(func.count(), func.max(_records.revision)).where(
    _records.kind.in_([records.kind for records in _KINDS]),
    _records.counterparty == EVERYONE,
    _records.party.in_(REGISTERED),
)

Messages = dict[str, bytes | None]
"""What each topic should hold. None is nothing."""


class Broadcast:
    """Prices go out by stream, since a topic for each household would give away its stream."""

    def __init__(self, node: Node, service: Service) -> None:
        self._node, self._service = node, service
        self._epoch: int | None = None
        self._market_stamp: object = None
        self._parties_stamp: object = None
        self._sent: Messages = {}

    def __call__(self) -> None:
        if not self._service.active:
            return
        wanted: Messages = {}
        with self._node.read() as call:
            epoch, change = call.db.execute(_COUNTERS).one()
            slot = floor_time(call.now, self._node.market.settings.market.slot)
            market_stamp = epoch, change, slot
            parties_stamp = market_stamp, call.db.execute(_POSTINGS).one()
            if epoch != self._epoch:
                self._epoch, self._sent = epoch, {}
            if market_stamp != self._market_stamp:
                wanted |= _of_streams(call)
            if parties_stamp != self._parties_stamp:
                wanted |= _of_parties(call)
        for topic, payload in wanted.items():
            if topic not in self._sent or self._sent[topic] != payload:
                if not self._service.retain(topic, payload):
                    return
                self._sent[topic] = payload
        self._market_stamp, self._parties_stamp = market_stamp, parties_stamp


def _of_streams(call: Call) -> Messages:
    messages: Messages = {}
    for stream in Catalogue(call.db, call.node.market.settings):
        name = f"stream-{stream.announced.id}"
        messages |= dict.fromkeys(topic_of(call, records.kind, name) for records in _KINDS)
        if stream.retired is None:
            (leg,) = call.node.upcoming.of_stream(stream.name).legs
            messages |= _messages([quotes.market_quote(call, leg), programs.market_call(call, leg)])
    return messages


def _of_parties(call: Call) -> Messages:
    """One that is over, or whose party has gone, is cleared, even if that was while we were off."""
    messages: Messages = {}
    for records in _KINDS:
        query = select(_records.body).filter_by(kind=records.kind, counterparty=EVERYONE)
        ever = map(records.model.model_validate_json, call.db.scalars(query))
        messages |= dict.fromkeys(posting.topic for posting in ever if posting.topic)
        messages |= _messages(records.public(call))
    return messages


def _messages(postings: Iterable[Posting]) -> Messages:
    return {p.topic: p.model_dump_json(by_alias=True).encode() for p in postings if p.topic}
