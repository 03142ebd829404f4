"""The state directory: what a subscriber verified, so that a restart cannot roll it back.

Each file is a line with the format and a checksum, a line of JSON, and signed messages as they
came. The JSON names the market and the messages' sequences. It keeps them as floors once the
messages themselves no longer verify, because they or their signer have expired.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.wire.errors import (
    ExpiredError,
    LegacyError,
    PostdatedError,
    RollbackError,
    UntrustedSignerError,
)

OUTLIVED = (ExpiredError, LegacyError, PostdatedError, RollbackError, UntrustedSignerError)
"""How a message that was once accepted can be refused on loading without being damaged."""

_NAME = b"ecogrid-subscriber-state"
_FORMAT = b"1"


class StateError(InputError):
    """The state directory cannot be used."""


@dataclass(frozen=True, slots=True)
class Record:
    """One verified message. `subject` tells it from the others in its file."""

    market: str
    sequence: int
    base: int | None = None
    subject: str = ""
    payload: bytes = field(default=b"", repr=False)
    """Empty where only the floor is kept."""


class StateDirectory:
    """Held by one subscriber at a time, since two would overwrite each other's floors."""

    def __init__(self, path: Path) -> None:
        import fcntl  # Here, so that a subscriber without state runs where there is none.

        self.path = path
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise StateError(f"Cannot use {path} as a state directory: {error.strerror}.") from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise StateError(
                f"The state directory {path} is in use. Give each subscriber its own."
            ) from None
        if not os.access(path, os.W_OK):
            self.close()
            raise StateError(f"The state directory {path} cannot be written. Check its owner.")

    def read(self, name: str) -> list[Record]:
        path = self._file(name)
        try:
            first, _, content = path.read_bytes().partition(b"\n")
        except FileNotFoundError:
            return []
        except OSError as error:
            raise StateError(f"Cannot read the state file {path}: {error.strerror}.") from None
        words = first.split()
        if len(words) > 1 and words[0] == _NAME and words[1].isdigit() and words[1] != _FORMAT:
            raise StateError(
                f"The state file {path} has format {words[1][:20].decode()}, and this version "
                f"reads format {_FORMAT.decode()}. Upgrade ecogrid, or use another directory."
            )
        if first != _first_line(content):
            raise self.damaged(name, "it does not match its checksum")
        try:
            return _records(content)
        except (ValueError, TypeError):
            raise self.damaged(name, "its list of messages cannot be read") from None

    def write(self, name: str, records: Sequence[Record]) -> None:
        """All of it reaches the disk, or the file stays as it was."""
        listed = [[r.market, r.sequence, r.base, r.subject, len(r.payload)] for r in records]
        content = b"".join([json.dumps(listed).encode(), b"\n", *(r.payload for r in records)])
        path = self._file(name)
        draft = path.with_suffix(".draft")
        try:
            draft.unlink(missing_ok=True)
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "wb") as file:
                file.writelines([_first_line(content), b"\n", content])
                file.flush()
                os.fsync(descriptor)
            draft.replace(path)
            os.fsync(self._descriptor)
        except OSError as error:
            raise StateError(f"Cannot write the state file {path}: {error.strerror}.") from None

    def damaged(self, name: str, why: str) -> StateError:
        return StateError(
            f"The state file {self._file(name)} is damaged: {why}. Restore it, or delete it and "
            "give up the protection against rollback that it held."
        )

    def close(self) -> None:
        os.close(self._descriptor)

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.state"


def _first_line(content: bytes) -> bytes:
    return b" ".join([_NAME, _FORMAT, hashlib.sha256(content).hexdigest().encode()])


def _records(content: bytes) -> list[Record]:
    listed, _, payloads = content.partition(b"\n")
    records, offset = [], 0
    for market, sequence, base, subject, size in json.loads(listed):
        payload, offset = payloads[offset : offset + size], offset + size
        base = None if base is None else int(base)
        records.append(Record(str(market), int(sequence), base, str(subject), payload))
    return records
