"""The prices that a relay has shown. Its upstream tells only what lies ahead."""

import json
import logging
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.market.directory import PRIVATE, write_file
from ecogrid.model.prices import Price, clip, parse_currency, parse_value
from ecogrid.model.times import from_micros, to_micros

_KEPT = timedelta(hours=26)
_NOTICED_WITHIN = timedelta(minutes=1)

_log = logging.getLogger(__name__)


class History:
    """With a `file`, it outlasts a restart."""

    def __init__(self, file: Path | None = None) -> None:
        self.prices: list[Price] = []
        self._file = file
        self._latest: Price | None = None
        self._unsaved = False
        if file is not None and file.exists():
            try:
                self.prices = [
                    Price(from_micros(start), from_micros(end), parse_value(v), parse_currency(c))
                    for start, end, v, c in json.loads(file.read_bytes())
                ]
            except (InputError, OSError, ValueError, TypeError, AttributeError, OverflowError):
                _log.warning("%s is damaged, and is not used.", file)

    def note(self, price: Price | None, now: datetime) -> None:
        """The price in force, per MWh. It is taken to last to its end, unless another is noted."""
        before, self._latest = self._latest, price
        if price == before:
            return
        kept = clip(self.prices, now - _KEPT, now)
        if price is not None:
            # A price may have begun before the household came to it, by a move in mid-slot.
            start = price.start if now - price.start <= _NOTICED_WITHIN else now
            kept.append(replace(price, start=max(start, kept[-1].end) if kept else start))
        self.prices = kept
        if self._file is not None:
            self._save(self._file)

    def _save(self, file: Path) -> None:
        rows = [
            (to_micros(p.start), to_micros(p.end), str(p.value), p.currency) for p in self.prices
        ]
        try:
            write_file(file, json.dumps(rows).encode(), PRIVATE)
        except InputError as error:
            if not self._unsaved:
                _log.warning("A restart would forget today's earlier prices. %s", error)
            self._unsaved = True
        else:
            self._unsaved = False
