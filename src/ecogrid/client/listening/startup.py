"""When a starting subscriber knows enough to answer, and why it does not."""

import time
from collections.abc import Mapping

from ecogrid.client.listening.announcement_feed import AnnouncementFeed
from ecogrid.client.listening.brokers import Broker
from ecogrid.client.verifier import MembershipUnknownError
from ecogrid.errors import EcoGridError
from ecogrid.model.streams import Update
from ecogrid.transport.errors import BrokerError, RefusedError
from ecogrid.transport.link import LinkState
from ecogrid.wire.errors import ExpiredError, RollbackError, VerificationError


class Startup:
    """A full alone may be an hour behind, so it is the changes on it that make it the present."""

    def __init__(
        self,
        feed: AnnouncementFeed,
        home: Broker,
        topics: Mapping[Update, str],
        grace: float,
        timeout: float,
    ) -> None:
        self._feed, self._home, self._topics, self._timeout = feed, home, topics, timeout
        # STOMP does not promise to retain, so a short silence there proves nothing.
        retains = all(node.protocol == "mqtt" for node in home.address.urls)
        self._grace = grace if retains else float("inf")
        self._answer_due = time.monotonic() + grace

    def is_over(self, link: LinkState | None, *, idle: bool) -> bool:
        """`idle` says that no announcement waits to be verified. Raises if waiting is in vain."""
        if link and link.refused:
            raise RefusedError(link.reason)
        feed = self._feed
        down = not link.connected if link else time.monotonic() >= self._answer_due
        if down and idle and feed.resumed and feed.whole:
            return True
        if not (feed.whole and Update.FULL in feed.heard):
            return False
        unstamped = feed.verifier.full_stamp is None
        if Update.CHANGES in feed.heard and (unstamped or feed.verifier.changes_stamp):
            return True
        silence = time.monotonic() - feed.heard[Update.FULL]
        connected = link is not None and link.connected
        return idle and connected and silence >= self._grace and not self._refused_changes()

    def time_out(self, link: LinkState | None) -> None:
        """Raise, unless what is known will do."""
        feed = self._feed
        connected = link is not None and link.connected
        if not (feed.whole and (feed.resumed or (connected and not self._refused_changes()))):
            raise self._cause(link)

    def _refused_changes(self) -> VerificationError | None:
        """Expired changes are those of an earlier full, and hide nothing."""
        error = self._refusal(Update.CHANGES)
        return None if isinstance(error, ExpiredError) else error

    def _refusal(self, update: Update) -> VerificationError | None:
        return self._feed.refusals.on((self._home.name, self._topics[update]))

    def _cause(self, link: LinkState | None) -> EcoGridError:
        feed, broker, waited = self._feed, self._home.name, f"within {self._timeout:g} s"
        for update in Update:
            if error := self._refusal(update):
                return type(error)(f"The {update} announcement at {broker} was refused. {error}")
        if link is None:
            return BrokerError(f"The broker at {broker} did not answer {waited}. Check the URL.")
        if not link.connected:
            return BrokerError(f"{link.reason} Check the URL, and that the market is running.")
        if waiting := feed.verifier.waiting_stamp:
            return MembershipUnknownError(
                f"The changes at {broker} build on the full announcement {waiting.base}, which "
                f"did not come {waited}. Allow a longer timeout, or ask the market's operator."
            )
        if Update.FULL in feed.heard and feed.verifier.floor:
            return RollbackError(
                f"The broker at {broker} lacks the changes {feed.verifier.floor.sequence}, which "
                "the state directory remembers, and has nothing newer. Ask the market's operator."
            )
        return MembershipUnknownError(
            f"The broker at {broker} sent no announcement on {self._topics[Update.FULL]} {waited}. "
            "Check that the market is running, the topic prefix, and that this login may read it."
            + ("" if feed.verifier.party is None else " The party must have a portfolio.")
        )
