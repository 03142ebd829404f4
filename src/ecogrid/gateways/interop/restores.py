"""Notices a store that is older than what VENs have been sent, as after a restore.

A file in the market's directory holds the revision at which events were last sent. Backups leave
it out, and it names its own inode, so that a copy of the whole directory is noticed too.
"""

import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sqlalchemy import update

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import LAST_REVISION, Call, Node
from ecogrid.gateways.interop.services.events import LONGEST

_FILE = "interop.sent"
_FIRST_SECOND = datetime(2020, 1, 1, tzinfo=UTC)
_LARGEST = 2**31 - 1


def check(node: Node) -> None:
    """As `serve` starts. A needless doubt, as on a standby's first start, costs one sending."""
    with node.write() as call:
        revision, path = int(call.db.execute(LAST_REVISION).scalar_one()), _path(call)
        with suppress(OSError, ValueError):
            inode, sent = map(int, path.read_text().split())
            if inode == path.stat().st_ino and sent <= revision:
                return
        call.db.execute(update(tables.parties).values(restored=call.now))
    note_sent(call, revision)


def doubt(call: Call, party_id: str) -> None:
    """A VEN has shown that it holds a later version than the store knows of."""
    call.touch(party_id)
    call.db.execute(update(tables.parties).filter_by(party=party_id).values(restored=call.now))


def note_sent(call: Call, revision: int) -> None:
    """It need not reach the disk: a file that is lost or torn only raises a doubt."""
    with (
        suppress(OSError),
        os.fdopen(os.open(_path(call), os.O_WRONLY | os.O_CREAT, 0o600), "w") as file,
    ):
        file.write(f"{os.fstat(file.fileno()).st_ino:20} {revision:20}\n")


def lowest_modification(restored: datetime | None, now: datetime) -> int:
    """The numbers that were lost are below the time in seconds, so the next are at least that."""
    if restored is None or now > restored + LONGEST:
        return 0
    return min(max((restored - _FIRST_SECOND) // timedelta(seconds=1), 0), _LARGEST)


def _path(call: Call) -> Path:
    return call.node.market.directory.root / _FILE
