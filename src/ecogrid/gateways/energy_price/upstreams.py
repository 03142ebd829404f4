"""Where a relay gets its prices: a market's broker, or another server's JSON."""

import logging
import threading
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Protocol, Self

from ecogrid.client import events
from ecogrid.client.subscriber import Subscriber
from ecogrid.errors import EcoGridError, InputError
from ecogrid.gateways.energy_price.client import Fetched, PriceClient, UnreachableError
from ecogrid.market.directory import PRIVATE, write_file
from ecogrid.model.prices import Price, price_at

_OUTSIDE = (
    "Household %s is not in the party's portfolio, so no price is known. Check --household, or "
    "ask the market's operator to add it."
)

_log = logging.getLogger(__name__)


class Upstream(Protocol):
    @property
    def heard(self) -> bool:
        """Whether the upstream answers, so that having no prices is its word and no outage."""

    def prices(self) -> Sequence[Price]:
        """The latest known, per MWh. Some may have ended. Any thread may call it."""

    def price(self, at: datetime) -> Price | None:
        """The final price, where the upstream tells that from a forecast."""

    def follow(self, stop: threading.Event) -> None:
        """Keep up with the upstream, through its outages, until `stop` is set."""


class Subscribed:
    """One household's verified prices, from a subscriber that has been started."""

    def __init__(self, subscriber: Subscriber, household: int) -> None:
        self._subscriber, self._household = subscriber, household
        self._lost: set[str] = set()

    @property
    def heard(self) -> bool:
        return not self._lost

    def prices(self) -> Sequence[Price]:
        forecast = self._subscriber.forecast(self._household)
        if not forecast:
            # This raises while the membership is behind, which is not the market's word on prices.
            self._subscriber.resolve(self._household)
        return forecast

    def price(self, at: datetime) -> Price | None:
        return self._subscriber.price(self._household, at)

    def follow(self, stop: threading.Event) -> None:
        portfolio = self._subscriber.portfolio
        if portfolio is not None and self._household not in portfolio:
            _log.warning(_OUTSIDE, self._household)
        while not stop.is_set():
            match self._subscriber.next_event(timeout=0.2):
                case events.LinkLost(broker=broker, reason=reason):
                    self._lost.add(broker)
                    _log.warning("Lost %s, and going on with the prices known. %s", broker, reason)
                case events.LinkRestored(broker=broker):
                    self._lost.discard(broker)
                    _log.info("%s is back.", broker)
                case events.MessageRefused(topic=topic, error=error):
                    _log.warning("Refused a message on %s. %s", topic, error)
                case events.StreamSwitched(stream=stream):
                    _log.info("Following %s.", stream.name if stream else "no stream")
                case events.PortfolioChanged(removed=removed) if self._household in removed:
                    _log.warning(_OUTSIDE, self._household)
                case events.PortfolioChanged(added=added) if self._household in added:
                    _log.info("Household %s is in the party's portfolio now.", self._household)
                case events.MembershipExpired():
                    _log.warning("The membership announcement has expired, so no price is known.")
                case events.MembershipBehind(reason=reason):
                    _log.warning("The membership is behind, so no price is known. %s", reason)
                case events.MembershipRestored():
                    _log.info("The membership is known again.")
                case events.StateNotSaved(reason=reason):
                    _log.warning("%s", reason)


class Polled:
    """Another server's prices. With a `state_dir`, they outlast a restart during an outage."""

    def __init__(self, client: PriceClient, every: float, state_dir: Path | None = None) -> None:
        self._client, self._every = client, every
        self._known: Fetched | None = None
        self._problem: str | None = None
        self._file = None
        if state_dir is not None:
            state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Named by its source, so that another household's prices are never taken up.
            self._file = state_dir / f"prices-{client.source_id}.json"

    @property
    def heard(self) -> bool:
        return self._problem is None

    def prices(self) -> Sequence[Price]:
        known = self._known
        return known.prices if known else ()

    def price(self, at: datetime) -> Price | None:
        return price_at(self.prices(), at)

    def start(self) -> Self:
        """Ask once. A refusal is raised, as it is likely a mistake; an outage is waited out."""
        if self._file is not None and self._file.exists():
            try:
                self._known = self._client.read(self._file.read_bytes())
            except InputError:
                _log.warning("%s is damaged, and is not used.", self._file)
        self._poll(UnreachableError if self._known is None else EcoGridError)
        if self.heard and self._known is None:
            _log.warning("%s has no prices now. Is it the right URL?", self._client.url)
        return self

    def follow(self, stop: threading.Event) -> None:
        while not stop.wait(self._every):
            self._poll(EcoGridError)

    def _poll(self, borne: type[EcoGridError]) -> None:
        try:
            fetched = self._client.fetch(self._known)
        except borne as error:
            if str(error) != self._problem:
                _log.warning("%s Going on with the prices known.", error)
            self._problem = str(error)
            return
        if not self.heard:
            _log.info("%s is back.", self._client.url)
        before, self._known, self._problem = self._known, fetched, None
        if fetched != before and self._file is not None:
            self._save(self._file, fetched)

    @staticmethod
    def _save(file: Path, fetched: Fetched | None) -> None:
        try:
            if fetched is None:
                file.unlink(missing_ok=True)
            else:
                write_file(file, fetched.body, PRIVATE)
        except (InputError, OSError) as error:
            _log.warning("A restart would forget the latest prices. %s", error)
