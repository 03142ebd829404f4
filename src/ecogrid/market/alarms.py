"""What is wrong right now. The service raises and clears alarms; `status` reads them."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select

from ecogrid.clock import Clock
from ecogrid.market.log import storable
from ecogrid.market.store import tables

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Alarm:
    key: str
    """`GROUP:SUBJECT`, the same for as long as the cause lasts."""
    message: str
    since: datetime


class Alarms:
    """Kept in memory, so that an alarm about the store does not depend on the store."""

    def __init__(
        self, clock: Clock, homeless: Callable[[], bool] = bool, *, label: str = "alarm"
    ) -> None:
        """`homeless` says that the directory has gone. Then failing jobs are no news.

        `label` is what the log calls each one.
        """
        self._clock, self._homeless, self._label = clock, homeless, label
        self._lock = threading.Lock()
        self._groups: dict[str, dict[str, Alarm]] = {}
        self._of_term: Alarms | None = None

    @property
    def of_term(self) -> "Alarms | None":
        """Those of the present term as leader, which end with it."""
        return self._of_term

    @of_term.setter
    def of_term(self, alarms: "Alarms | None") -> None:
        if alarms is not None:
            alarms._homeless = self._homeless
        self._of_term = alarms

    def report(self, group: str, problems: Mapping[str, str]) -> None:
        """Say what is wrong in one group, by subject. Its other alarms clear."""
        with self._lock:
            old, new = self._groups.get(group, {}), {}
            for subject, message in problems.items():
                key = f"{group}:{subject}"
                if subject not in old and not self._explained(key):
                    _log.warning("%s: %s", self._label.title(), message, extra={self._label: key})
                since = old[subject].since if subject in old else self._clock.now()
                new[subject] = Alarm(key, message, since)
            for subject in old.keys() - new.keys():
                gone = old[subject]
                _log.info("Cleared: %s", gone.message, extra={self._label: gone.key})
            self._groups[group] = new

    def current(self) -> list[Alarm]:
        with self._lock:
            found = [alarm for group in self._groups.values() for alarm in group.values()]
        found = [alarm for alarm in found if not self._explained(alarm.key)]
        if (of_term := self.of_term) is not None:
            found += of_term.current()
        return sorted(found, key=lambda alarm: (alarm.since, alarm.key))

    def _explained(self, key: str) -> bool:
        return key.startswith("job ") and self._homeless()


def store_alarms(db: Connection, alarms: Sequence[Alarm]) -> None:
    db.execute(delete(tables.alarms))
    for alarm in alarms:
        row = {"key": storable(alarm.key), "message": storable(alarm.message), "since": alarm.since}
        db.execute(insert(tables.alarms).values(row))


def stored_alarms(db: Connection) -> list[Alarm]:
    order = tables.alarms.c.since, tables.alarms.c.key
    return [Alarm(*row) for row in db.execute(select(tables.alarms).order_by(*order))]
