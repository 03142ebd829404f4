"""Says in every slot, under the market's signature, which announcements are current."""

from datetime import datetime

from sqlalchemy import select

from ecogrid.market.context import Context
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.outbox import Outgoing
from ecogrid.market.keys import Keys
from ecogrid.market.store import tables
from ecogrid.model.messages import Confirmation
from ecogrid.model.times import floor_time
from ecogrid.transport.topics import confirmation_topic, crl_topic
from ecogrid.wire.confirmations import write_confirmation


class Confirmer:
    """A confirmation states nothing that the archive lacks, so it is not stored, and takes no lock.

    None goes out while a move waits to be announced. So if the announcer is stuck and prices are
    not, subscribers stop answering.
    """

    def __init__(self, context: Context, keys: Keys, announcer: Announcer) -> None:
        self._context, self._keys, self._announcer = context, keys, announcer
        self._confirmed: tuple[datetime, int] | None = None
        self._crl: bytes | None = None

    def step(self) -> list[Outgoing]:
        """The announcements not yet handed over, then the confirmation and the CRL if due."""
        settings = self._context.settings
        url, prefix = settings.broker.url, settings.market.topic_prefix
        crl, signer = self._keys.crl(), self._keys.accepted_signer()
        outgoing = self._announcer.unsent()
        try:
            confirmation = self._due()
        except BaseException:
            self._announcer.take_back()
            raise
        if confirmation:
            body = write_confirmation(confirmation, signer)
            outgoing.append(Outgoing(url, confirmation_topic(prefix), body))
        # Nothing else would tell a subscriber that it has lost the CRL, so it is repeated.
        if crl and (confirmation or crl != self._crl):
            self._crl = crl
            outgoing.append(Outgoing(url, crl_topic(prefix), crl))
        return outgoing

    def _due(self) -> Confirmation | None:
        market, now = self._context.settings.market, self._context.clock.now()
        slot = floor_time(now, market.slot)
        if self._confirmed == (slot, self._announcer.handed_over):
            return None
        with self._context.store.read() as db:
            if (current := self._announcer.current(db)) is None:
                return None
            last = db.execute(select(tables.market.c.last_sequence)).scalar_one()
        full, changes = current
        self._confirmed = slot, changes.sequence
        return Confirmation(
            market.id, last, now, market.slot_seconds, full.sequence, full.size, changes.sequence
        )
