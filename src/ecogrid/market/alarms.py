"""What is wrong right now. The service raises and clears alarms; `status` reads them."""

import logging
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select

from ecogrid.clock import Clock
from ecogrid.market.log import storable
from ecogrid.market.store import tables

MOVED = "directory"
"""The group of the alarm that the market's directory has gone. It explains every failing job."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Alarm:
    key: str
    """`GROUP:SUBJECT`, the same for as long as the cause lasts."""
    message: str
    since: datetime


class Alarms:
    """Kept in memory, so that an alarm about the store does not depend on the store."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._groups: dict[str, dict[str, Alarm]] = {}
        self.of_term: Alarms | None = None
        """Those of the present term as leader, which end with it."""

    def report(self, group: str, problems: Mapping[str, str]) -> None:
        """Say what is wrong in one group, by subject. Its other alarms clear."""
        with self._lock:
            old, new = self._groups.get(group, {}), {}
            for subject, message in problems.items():
                key = f"{group}:{subject}"
                if subject not in old:
                    _log.warning("Alarm: %s", message, extra={"alarm": key})
                since = old[subject].since if subject in old else self._clock.now()
                new[subject] = Alarm(key, message, since)
            for subject in old.keys() - new.keys():
                _log.info("Cleared: %s", old[subject].message, extra={"alarm": old[subject].key})
            self._groups[group] = new

    def current(self) -> list[Alarm]:
        with self._lock:
            found = [alarm for group in self._groups.values() for alarm in group.values()]
        if (of_term := self.of_term) is not None:
            found += of_term.current()
        if self._groups.get(MOVED):
            found = [a for a in found if not a.key.startswith(("job ", "broker:embedded"))]
        return sorted(found, key=lambda alarm: (alarm.since, alarm.key))


def store_alarms(db: Connection, alarms: Sequence[Alarm]) -> None:
    db.execute(delete(tables.alarms))
    for alarm in alarms:
        row = {"key": storable(alarm.key), "message": storable(alarm.message), "since": alarm.since}
        db.execute(insert(tables.alarms).values(row))


def stored_alarms(db: Connection) -> list[Alarm]:
    order = tables.alarms.c.since, tables.alarms.c.key
    return [Alarm(*row) for row in db.execute(select(tables.alarms).order_by(*order))]
