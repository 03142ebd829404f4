"""The signed messages that show what one household was told at one instant."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import ColumnElement, Connection, func, select

from ecogrid.client.ordering import MOST_AHEAD
from ecogrid.client.verifier import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.errors import InputError
from ecogrid.market.analysis.archive_reader import MESSAGES, ROWS, ArchiveReader, is_portfolio
from ecogrid.market.analysis.audit import open_archive
from ecogrid.market.analysis.portfolio_proof import smallest_portfolio
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.households.timelines import read_timelines, stream_at
from ecogrid.market.leader_lock import leader_lock
from ecogrid.market.record_faults.gaps import Cause, read_gaps, set_back_after
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import Price, format_value, price_at
from ecogrid.model.streams import PriceKind, Stream, Update
from ecogrid.model.times import FOREVER, format_utc, from_micros, to_micros
from ecogrid.wire.certificates import Chain
from ecogrid.wire.compression import inflate
from ecogrid.wire.errors import UntrustedSignerError, VerificationError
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
    serving = leader_lock(context).taken()
    with context.store.read() as db:
        catalogue = Catalogue(db, context.settings)
        archive = open_archive(db, context, catalogue)
        first, *later = _passes(db, at)
        told = _told(db, archive, household, at, first)
        if told is None:
            raise InputError(
                f"The archive has no announcement that was in force at {format_utc(at)}. Either "
                "none had been issued, or it is past retention_days "
                f"({context.settings.store.retention_days}): try a backup."
            )
        rows, stream = told.rows, told.stream
        notes = [*_doubts(rows, at, archive)]
        for other in filter(None, (_told(db, archive, household, at, each) for each in later)):
            notes.append(
                "The market's clock was set back over this instant. By its other messages for it, "
                f"the household followed {other.stream.name if other.stream else 'no stream'}."
            )
        stored = stream_at(read_timelines(db, [household]).get(household, []), to_micros(at))
        if stored != (archive.stream_keys.get(stream.id) if stream else None):
            name = "no stream" if stored is None else catalogue[stored].name
            notes.append(f"The store has it on {name} then, which had not been announced.")
        notes += _silences(db, context, at, serving)
        trust = context.directory.trust.read_bytes()
        if pins := _outside_trust(context, told.chains):
            trust += b"".join(b"\n" + pin.public_bytes(Encoding.PEM) for pin in pins)
            notes.append("The market has changed its CA since, so trust.pem names the signer too.")
        files = {
            f"{number}-{row.kind}.xml": inflate(archive.body(row))
            for number, row in enumerate(rows, 1)
        }
    paths = tuple(out / name for name in files)
    proof = Proof(household, at, stream.name if stream else None, told.price, paths, tuple(notes))
    sha1 = context.settings.announcements.sha1
    files["README.txt"] = _instructions(proof, rows[0], sha1).encode()
    _write_directory(out, files | {"trust.pem": trust})
    return proof


@dataclass(frozen=True, slots=True)
class _Told:
    rows: list[Any]
    chains: dict[Chain, datetime]
    """Who signed them, each with a time at which it did."""
    stream: Stream | None
    price: Price | None


def _told(
    db: Connection, archive: ArchiveReader, household: int, at: datetime, before: int
) -> _Told | None:
    """By the messages with a sequence below `before`."""
    earlier = MESSAGES.sequence < before
    if (full := _in_force(db, Update.FULL, at, earlier)) is None:
        return None
    changes = _in_force(db, Update.CHANGES, at, earlier, MESSAGES.base == full.sequence)
    rows, chains = [full, changes] if changes else [full], {}
    rows = smallest_portfolio(db, household, at, before, rows[-1].change or 0) or rows
    party = rows[0].party if is_portfolio(rows[0]) else None
    # As readers did: each is verified as it comes, and holds even if its signer then expires.
    clock = SimulatedClock(at)
    verifier = Verifier(
        archive.trust, legacy=True, clock=clock, households=[household], party=party
    )
    for row in rows:
        _checked(archive, row)
        clock.set(from_micros(row.issued))
        chains[archive.chain] = clock.now()
        verifier.apply(archive.body(row))
    stream, price = verifier.resolve(household, at), None
    key = archive.stream_keys.get(stream.id) if stream else None
    for kind in PriceKind if stream else ():
        if row := _in_force(db, kind, at, earlier, MESSAGES.stream == key):
            rows.append(row)
            message = _checked(archive, row)
            chains[archive.chain] = from_micros(row.issued)
            if kind is PriceKind.RTM and isinstance(message, PriceMessage):
                price = price_at(message.prices, at)
    return _Told(rows, chains, stream, price)


def _passes(db: Connection, at: datetime) -> list[int]:
    """For each time that the clock passed the instant, the sequence with which it had gone on.

    There is more than one if the clock was set back. The proof is of the first, so that it never
    changes. But one that leapt over the instant yields to one that had prices for it.
    """
    instant, farthest = to_micros(at), to_micros(at + MOST_AHEAD)
    first = select(MESSAGES.sequence).order_by(MESSAGES.sequence).limit(1)
    live = MESSAGES.issued <= instant, MESSAGES.expires > instant
    beyond = MESSAGES.issued > instant, MESSAGES.issued <= farthest
    oldest, newest = db.execute(
        select(func.min(MESSAGES.sequence), func.max(MESSAGES.sequence)).where(*live)
    ).one()
    priced: list[int] = []
    unpriced: list[int] = []
    steps = set_back_after(db, at)
    while oldest is not None:
        end = db.scalar(first.where(MESSAGES.sequence > oldest, *beyond)) or FOREVER
        end = min([end, *(step for step in steps if step > oldest)])
        within = MESSAGES.sequence >= oldest, MESSAGES.sequence < end
        has_prices = db.scalar(first.where(MESSAGES.kind == str(PriceKind.RTM), *within, *live))
        (priced if has_prices else unpriced).append(end)
        oldest = db.scalar(first.where(MESSAGES.sequence >= end, *live)) if end <= newest else None
    return [*priced, *unpriced] or [FOREVER]


def _in_force(db: Connection, kind: str, at: datetime, *where: ColumnElement[bool]) -> Any:
    """The newest unexpired message that the broker had by then, or else that had been issued."""
    instant = to_micros(at)
    live = ROWS.where(MESSAGES.kind == str(kind), MESSAGES.expires > instant, *where)
    newest = live.where(MESSAGES.issued <= instant).order_by(MESSAGES.sequence.desc()).limit(1)
    delivered = db.execute(newest.where(MESSAGES.delivered <= instant)).first()
    return delivered or db.execute(newest).first()


def _silences(db: Connection, context: Context, at: datetime, serving: bool) -> list[str]:
    """A restore loses what was sent after the backup, and then the record is silent on it."""
    gaps = [gap for gap in read_gaps(db, context, serving=serving) if gap.cause is not Cause.CLOCK]
    if named := [str(gap) for gap in gaps if gap.start < at <= gap.until]:
        return named
    # A market that serves has an `rtm` in force at every instant, be it an empty one.
    rtm = select(MESSAGES.sequence).where(MESSAGES.kind == str(PriceKind.RTM)).limit(1)
    before = rtm.where(MESSAGES.issued <= to_micros(at))
    if db.scalar(before) and not db.scalar(before.where(MESSAGES.expires > to_micros(at))):
        return [
            "The archive has no prices of that time: the market was stopped, or was restored from "
            "a backup. If restored, the household may have been told more."
        ]
    return []


def _outside_trust(context: Context, chains: dict[Chain, datetime]) -> list[x509.Certificate]:
    trust, outside = Trust.from_file(context.directory.trust), []
    for chain, signed in chains.items():
        try:
            trust.check(chain[0], chain, signed)
        except UntrustedSignerError:
            outside.append(chain[0])
    return outside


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


def _instructions(proof: Proof, full: Any, sha1: bool) -> str:
    names = " ".join(path.name for path in proof.files)
    options = f"--trust trust.pem --as-of {format_utc(proof.at)}" + " --legacy" * sha1
    privacy = "The announcements list other households too, so they are personal data."
    if is_portfolio(full):
        options += f" --party {full.party}"
        others = full.households - 1
        privacy = f"The announcements are those of the party {full.party}, and list " + (
            f"{others:,} other household{'s' * (others > 1)} too, so they are personal data."
            if others
            else "no other household."
        )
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
        privacy,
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
