"""Signed messages read from files in place of a broker."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from ecogrid.cli.console import warn
from ecogrid.client.price_book import PriceBook
from ecogrid.client.verifier import Verifier
from ecogrid.clock import Clock
from ecogrid.errors import InputError
from ecogrid.model.messages import Stamp
from ecogrid.wire import limits
from ecogrid.wire.compression import inflate
from ecogrid.wire.documents import as_utf8
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.price_messages import read_prices
from ecogrid.wire.schemas import PRICES
from ecogrid.wire.trust import Trust

_ROOT_WINDOW = 4096


class MessageFiles:
    """Makes a subscriber's checks, all but that of the topic."""

    def __init__(
        self,
        trust: Trust,
        clock: Clock,
        legacy: bool,
        market: str | None,
        party: str | None = None,
        households: Sequence[int] = (),
    ) -> None:
        self.verifier = Verifier(
            trust, legacy=legacy, clock=clock, market=market, households=households, party=party
        )
        self._trust, self._clock, self._legacy, self._market = trust, clock, legacy, market
        self._book = PriceBook()

    def read(self, file: Path) -> tuple[str, Stamp | None, str]:
        """The message's kind, its stamp, and what became of it."""
        with opened(file) as data:
            xml = inflate(data)
            if PRICES.root.encode() not in as_utf8(xml)[:_ROOT_WINDOW]:
                applied = self.verifier.apply(xml)
                return applied.update, applied.stamp, applied.outcome
            now = self._clock.now()
            message = read_prices(xml, self._trust, now, legacy=self._legacy)
            self._market = self.verifier.market or self._market or message.stamp.market
            new = self._book.accept(message, self._market, [(message.stream_id, message.kind)], now)
            return message.kind, message.stamp, "applied" if new else "repeat"

    def warn_if_behind(self) -> None:
        if waiting := self.verifier.waiting_stamp:
            warn(
                f"The changes {waiting.sequence} were not applied: they build on the full "
                f"announcement {waiting.base}, which is not among the files."
            )


@contextmanager
def opened(file: Path) -> Iterator[bytes]:
    """The file's bytes. A refusal within the block names the file."""
    try:
        yield _read(file)
    except VerificationError as error:
        raise type(error)(f"{file}: {error}") from None


def _read(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            # A little past the limit is enough for the reader to refuse it.
            pieces = iter(lambda: stream.read(limits.MIB), b"")
            return b"".join(islice(pieces, limits.MAX_BYTES // limits.MIB + 1))
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
