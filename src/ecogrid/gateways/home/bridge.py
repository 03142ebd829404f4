"""Keeps Home Assistant's price sensor equal to what a relay knows."""

import logging
import threading
import time
from contextlib import suppress
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Self

from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import EcoGridError
from ecogrid.gateways.energy_price.upstreams import Upstream
from ecogrid.gateways.home.broker import HomeBroker
from ecogrid.gateways.home.history import History
from ecogrid.gateways.home.sensor import EXPIRY_SECONDS, OFFLINE, ONLINE, Sensor, attributes, state
from ecogrid.model.prices import Price, price_at
from ecogrid.model.resampling import QUARTER
from ecogrid.model.signals import Rule
from ecogrid.model.times import floor_time
from ecogrid.transport.errors import BrokerError, RefusedError

_TICK_SECONDS = 0.5
_RETRY_SECONDS = 2.0
_RENEWAL_SECONDS = EXPIRY_SECONDS / 3

_log = logging.getLogger(__name__)


class Bridge:
    """A context manager, with a thread of its own.

    Three things take a stale price away: the last will, when the relay dies; `expire_after`, when
    the broker has died too; and the expiry of the retained price, which a broker that comes back
    would otherwise hand out as new.
    """

    def __init__(
        self,
        broker: HomeBroker,
        sensor: Sensor,
        upstream: Upstream,
        rule: Rule,
        zone: tzinfo,
        state_dir: Path | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._broker, self._sensor = broker, sensor
        self._upstream, self._rule, self._zone, self._clock = upstream, rule, zone, clock
        self._history = History(state_dir and state_dir / f"shown-{sensor.node}.json")
        self._currency: str | None = None
        self._problem: str | None = None
        self._shown: object = None
        self._retained: dict[str, str] = {}
        self._renewal = self._retry = 0.0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ecogrid-home", daemon=True)

    def __enter__(self) -> Self:
        """Dial once. A refusal is raised, as it is likely a mistake; an outage is waited out."""
        try:
            self._connect()
        except RefusedError:
            raise
        except BrokerError as error:
            self._note(error)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self._step()
            except BrokerError as error:
                self._note(error)
            except Exception:  # Whatever a peer provokes, the sensor must come back.
                _log.exception("The bridge to Home Assistant failed, and starts again.")
                self._broker.close()
                self._stop.wait(_RETRY_SECONDS)
        self._broker.close()

    def _step(self) -> None:
        if not self._broker.connected and time.monotonic() >= self._retry:
            self._connect()
        now, price, ahead = self._read()
        self._history.note(price, now)
        if self._broker.connected:
            self._show(now, price, ahead)
            self._broker.exchange(_TICK_SECONDS)
        else:
            self._stop.wait(_TICK_SECONDS)

    def _connect(self) -> None:
        # Under the same id, a restarted relay ends its old session, whose will then comes first.
        sensor = self._sensor
        self._broker.connect(f"ecogrid_{sensor.node}", sensor.topic("availability"), OFFLINE)
        self._problem, self._shown, self._retained = None, None, {}
        _log.info("Publishing to Home Assistant's broker at %s.", self._broker.address)

    def _note(self, error: BrokerError) -> None:
        if str(error) != self._problem:
            _log.warning("%s Trying again.", error)
        self._problem, self._retry = str(error), time.monotonic() + _RETRY_SECONDS

    def _read(self) -> tuple[datetime, Price | None, list[Price]]:
        now = self._clock.now()
        with suppress(EcoGridError):
            ahead = self._rule.apply(self._upstream.prices(), self._zone)
            now = self._clock.now()
            final = self._upstream.price(now)
            return now, final and price_at(self._rule.apply([final], self._zone), now), ahead
        return now, None, []

    def _show(self, now: datetime, price: Price | None, ahead: list[Price]) -> None:
        sensor, availability = self._sensor, self._sensor.topic("availability")
        if known := price or next(iter(ahead), None):
            self._currency = known.currency
        if time.monotonic() >= self._renewal:
            self._renewal = time.monotonic() + _RENEWAL_SECONDS
            self._retained.pop(sensor.topic("price"), None)
            self._retained.pop(availability, None)
        if price is None:
            self._retain(availability, OFFLINE)
        self._retain(sensor.config_topic, sensor.config(self._currency))
        # Not as time passes: the recorder stores each new set of attributes.
        if (shown := (price, ahead, floor_time(now, QUARTER))) != self._shown:
            self._shown = shown
            text = attributes(price, self._history.prices, ahead, now, self._zone)
            self._retain(sensor.topic("attributes"), text)
        self._retain(sensor.topic("price"), state(price) if price else "", EXPIRY_SECONDS)
        if price is not None:
            self._retain(availability, ONLINE, EXPIRY_SECONDS)

    def _retain(self, topic: str, payload: str, seconds: int | None = None) -> None:
        if self._retained.get(topic) != payload:
            self._retained[topic] = payload
            self._broker.retain(topic, payload, seconds)
