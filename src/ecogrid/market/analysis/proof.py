"""The signed messages that show what one household was told at one instant."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from sqlalchemy import ColumnElement, Connection

from ecogrid.client.verifier import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.errors import InputError
from ecogrid.market.analysis.archive_reader import MESSAGES, ROWS, ArchiveReader
from ecogrid.market.analysis.audit import open_archive
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.households.timelines import read_timelines, stream_at
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import Price, format_value, price_at
from ecogrid.model.streams import PriceKind, Update
from ecogrid.model.times import format_utc, to_micros
from ecogrid.wire.compression import inflate
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.trust import Trust


@dataclass(frozen=True, slots=True)
class Proof:
    """What the files say. It is read from the signed messages, not from the store."""

    household: int
    at: datetime
    stream: str | None
    price: Price | None
    files: tuple[Path, ...]
    """The messages, in the order in which to verify them."""
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lead = f"At {format_utc(self.at)}, household {self.household} was told to follow"
        if self.stream is None:
            return f"{lead} no stream."
        if (price := self.price) is None:
            return f"{lead} {self.stream}, which had no final price."
        return (
            f"{lead} {self.stream}, at {format_value(price.value)} {price.currency}/{price.unit}."
        )


def write_proof(context: Context, household: int, at: datetime, out: Path) -> Proof:
    if at > context.clock.now():
        raise InputError(f"{format_utc(at)} is in the future, so nothing has been told yet.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists already. Name a new directory for the proof.")
    with context.store.read() as db:
        catalogue = Catalogue(db, context.settings)
        archive = open_archive(db, context, catalogue)
        rows = _announcements(db, at, context.settings.store.retention_days)
        trust = Trust.from_file(context.directory.trust)
        verifier = Verifier(trust, legacy=True, clock=SimulatedClock(at), households=[household])
        for row in rows:
            _checked(archive, row)
            verifier.apply(archive.body(row.sequence))
        stream, price = verifier.resolve(household), None
        key = archive.stream_keys.get(stream.id) if stream else None
        for kind in PriceKind if stream else ():
            if row := _in_force(db, kind, at, MESSAGES.stream == key):
                rows.append(row)
                message = _checked(archive, row)
                if kind is PriceKind.RTM and isinstance(message, PriceMessage):
                    price = price_at(message.prices, at)
        stored = stream_at(read_timelines(db, [household]).get(household, []), to_micros(at))
        notes = [*_doubts(rows, at, archive)]
        if stored != key:
            name = "no stream" if stored is None else catalogue[stored].name
            notes.append(f"The store has it on {name} then, which had not been announced.")
        files = {
            f"{number}-{row.kind}.xml": inflate(archive.body(row.sequence))
            for number, row in enumerate(rows, 1)
        }
    paths = tuple(out / name for name in files)
    proof = Proof(household, at, stream.name if stream else None, price, paths, tuple(notes))
    files["README.txt"] = _instructions(proof, context.settings.announcements.sha1).encode()
    _write_directory(out, files | {"trust.pem": context.directory.trust.read_bytes()})
    return proof


def _announcements(db: Connection, at: datetime, retention_days: int) -> list[Any]:
    if (full := _in_force(db, Update.FULL, at)) is None:
        raise InputError(
            f"The archive has no announcement that was in force at {format_utc(at)}. Either none "
            f"had been issued, or it is past retention_days ({retention_days}): try a backup."
        )
    changes = _in_force(db, Update.CHANGES, at, MESSAGES.base == full.sequence)
    return [full, changes] if changes else [full]


def _in_force(db: Connection, kind: str, at: datetime, *where: ColumnElement[bool]) -> Any:
    """The newest unexpired message that the broker had by then, or else that had been issued."""
    instant = to_micros(at)
    live = ROWS.where(MESSAGES.kind == str(kind), MESSAGES.expires > instant, *where)
    newest = live.where(MESSAGES.issued <= instant).order_by(MESSAGES.sequence.desc()).limit(1)
    delivered = db.execute(newest.where(MESSAGES.delivered <= instant)).first()
    return delivered or db.execute(newest).first()


def _checked(archive: ArchiveReader, row: Any) -> object:
    try:
        return archive.read(row)
    except VerificationError as error:
        raise VerificationError(
            f"Message {row.sequence} ({row.kind}) proves nothing. {error} Run `ecogrid audit`."
        ) from None


def _doubts(rows: list[Any], at: datetime, archive: ArchiveReader) -> Iterator[str]:
    if unsure := [r.kind for r in rows if r.delivered is None or r.delivered > to_micros(at)]:
        yield f"These had been issued, but the broker had not confirmed them: {', '.join(unsure)}."
    if revoked := [row.kind for row in rows if row.sequence in archive.revoked]:
        yield f"These were signed with a key that has since been revoked: {', '.join(revoked)}."


def _instructions(proof: Proof, sha1: bool) -> str:
    names = " ".join(path.name for path in proof.files)
    options = f"--trust trust.pem --as-of {format_utc(proof.at)}" + " --legacy" * sha1
    lines = [
        str(proof),
        *proof.notes,
        "",
        "To check that, in this directory, with your own copy of trust.pem if you have one:",
        "",
        f"    ecogrid verify {names} {options}",
        f"    ecogrid resolve {proof.household} {names} {options}",
        "",
        "The signatures show what the market issued. That these were the newest messages, and that",
        "the broker had them, rests on the market's own records.",
        "The announcements list other households too, so they are personal data.",
    ]
    return "\n".join(lines) + "\n"


def _write_directory(out: Path, files: dict[str, bytes]) -> None:
    try:
        draft = Path(tempfile.mkdtemp(dir=out.resolve().parent, prefix=".proof-"))
        try:
            for name, data in files.items():
                (draft / name).write_bytes(data)
            draft.replace(out.resolve())
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}.") from None
