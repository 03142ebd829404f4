"""Tells each party that has fetched a token of changes to its events, over MQTT.

Nothing is retained, since a kept notification would soon be an outdated price. When it is not
known what a party has heard, as after a start or a lost connection, all its events are sent again.
"""

import json
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import datetime

from sqlalchemy import bindparam, func, insert, select, update

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import Node
from ecogrid.gateways.interop.openadr3 import objects
from ecogrid.gateways.interop.openadr3.objects import Json, Shown
from ecogrid.gateways.interop.values import since_time
from ecogrid.market import log
from ecogrid.market.parties import Party
from ecogrid.market.service import Service
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.market.settings import is_loopback
from ecogrid.model.streams import party_topic
from ecogrid.model.times import floor_time
from ecogrid.transport.link import Link, LinkState
from ecogrid.transport.topics import to_mqtt
from ecogrid.transport.urls import parse_broker_url

_AT_ONCE = 100
_listeners = tables.listeners.c
_NOTE = update(tables.listeners).where(_listeners.party == bindparam("id"))

Events = dict[str, Shown]


class Notifier:
    def __init__(self, node: Node, service: Service) -> None:
        self._node, self._service, self._settings = node, service, node.market.settings
        broker, wanted = self._settings.broker, node.settings.mqtt_notifier
        self._nodes = [n for n in parse_broker_url(broker.url).urls if n.protocol == "mqtt"]
        # Only the embedded broker is known to keep a party's topics from the others.
        self.enabled = bool(self._nodes) and (broker.embedded if wanted is None else wanted)
        self._link: Link | None = None
        self._lock = threading.Lock()
        self._connected = self._lost = self._closed = False
        self._unacknowledged: deque[None] = deque()
        self._stamp: object = None
        self._waiting: list[Party] = []
        self._told: dict[str, Events] = {}

    def binding(self, party: Party) -> Json:
        broker = self._settings.broker
        login = {"method": "OAUTH2_BEARER_TOKEN", "username": party.name}
        open_to_all = broker.embedded and broker.anonymous and is_loopback(broker.listen)
        hosts = ((f"[{n.host}]" if ":" in n.host else n.host, n) for n in self._nodes)
        return {
            "URIS": [f"{'mqtts' if n.tls else 'mqtt'}://{host}:{n.port}" for host, n in hosts],
            "serialization": "JSON",
            "authentication": {"method": "ANONYMOUS"} if open_to_all else login,
        }

    def topics(self, party: Party, kind: str) -> dict[str, str]:
        above = to_mqtt(self._topic(party, kind))
        each = {name: f"{above}/{name.lower()}" for name in ("CREATE", "UPDATE", "DELETE")}
        return each | {"ALL": f"{above}/+"}

    def enrol(self, party: Party) -> None:
        """From now on, the party is told of changes."""
        if not self.enabled or party.household is None:
            return
        known = select(_listeners.party).filter_by(party=party.id)
        with self._node.read() as call:
            if call.db.scalar(known):
                return
        with self._node.write() as call:
            if not call.db.scalar(known):
                events = objects.events_of(call, [party.household])[party.household]
                call.db.execute(insert(tables.listeners).values(party=party.id, events=[*events]))
                self._told[party.id] = events

    def __call__(self) -> float | None:
        """A job of the service. It sends a little at a time, as fast as the broker takes it."""
        with self._lock:
            return None if self._closed else self._step()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._forget()

    def _step(self) -> float | None:
        if self._lost or not self._service.active:
            self._forget()
            return None
        if not self._waiting:
            self._look()
        if not self._waiting:
            return None
        link = self._link = self._link or self._open()
        if not self._connected:
            return None
        if not self._unacknowledged:
            self._tell(link, self._waiting[:_AT_ONCE])
            del self._waiting[:_AT_ONCE]
        return 0.02

    def _forget(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link, self._stamp, self._waiting, self._told = None, None, [], {}
        self._connected = self._lost = False
        self._unacknowledged = deque()

    def _look(self) -> None:
        with self._node.read() as call:
            slot = floor_time(call.now, self._settings.market.slot)
            count = call.db.scalar(select(func.count(_listeners.party)))
            if (stamp := (log.last_change(call.db), slot, count)) == self._stamp:
                return
            listening = {*call.db.scalars(select(_listeners.party))}
        parties = self._node.market.parties.list() if listening else []
        self._stamp, self._waiting = stamp, [party for party in parties if party.id in listening]

    def _tell(self, link: Link, parties: Sequence[Party]) -> None:
        theirs = select(tables.listeners).where(_listeners.party.in_([p.id for p in parties]))
        households = [party.household for party in parties if party.household is not None]
        with self._node.read() as call:
            stored = {row.party: row.events for row in call.db.execute(theirs)}
            found = objects.events_of(call, {*households})
        current = {p: {} if p.household is None else found[p.household] for p in parties}
        news = {
            party: [*_changes(self._told.get(party.id), stored.get(party.id, []), events, call.now)]
            for party, events in current.items()
        }
        # What is being deleted stays listed, in case this notification of it is lost.
        listed = {p.id: sorted({*current[p], *dict(news[p])}) for p in parties if news[p]}
        if rows := [{"id": p, "events": ids} for p, ids in listed.items() if ids != stored.get(p)]:
            with self._node.write() as writing:
                writing.db.execute(_NOTE, rows)
        for party, events in current.items():
            for event_id, operation in news[party]:
                body = (
                    objects.event(party, event_id, shown, self._settings.market.currency)
                    if (shown := events.get(event_id))
                    else objects.deleted_event(event_id, call.now)
                )
                message = {"objectType": "EVENT", "operation": operation, "object": body}
                topic = f"{self._topic(party, 'events')}.{operation.lower()}"
                self._unacknowledged.append(None)
                link.publish(topic, json.dumps(message).encode(), retain=False)
            self._told[party.id] = events

    def _open(self) -> Link:
        login, unacknowledged = publisher_login(self._node.market.context), self._unacknowledged
        return Link(
            parse_broker_url(login.dial or login.url).urls,
            login.access(),
            on_message=lambda *_: None,
            on_state=self._on_state,
            on_acknowledged=lambda _: unacknowledged.pop(),
        )

    def _on_state(self, state: LinkState) -> None:
        self._lost |= self._connected and not state.connected
        self._connected = state.connected

    def _topic(self, party: Party, kind: str) -> str:
        return f"{party_topic(party.name, self._settings.market.topic_prefix)}.openadr3.{kind}"


def _changes(
    told: Events | None, listed: Sequence[str], events: Events, now: datetime
) -> Iterator[tuple[str, str]]:
    """Each event's id and operation. That time has passed is no change."""
    before = listed if told is None else [*told]
    for event_id in before:
        if event_id not in events:
            yield event_id, "DELETE"
    for event_id, shown in events.items():
        if event_id not in before:
            yield event_id, "CREATE"
        elif told is None or not _same(told[event_id], shown, now):
            yield event_id, "UPDATE"


def _same(old: Shown, new: Shown, now: datetime) -> bool:
    return old.source == new.source and (
        old.intervals is new.intervals
        or since_time(old.intervals, now) == since_time(new.intervals, now)
    )
