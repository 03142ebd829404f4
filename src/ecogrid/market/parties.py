"""Who may log in: optimizers, single households' devices, and operators' own programs."""

import hashlib
import hmac
import re
import secrets
import uuid
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

import bcrypt
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from sqlalchemy import Connection, delete, insert, select

from ecogrid.errors import InputError, NotFoundError
from ecogrid.market import log, portfolios
from ecogrid.market.context import Context
from ecogrid.market.store import tables
from ecogrid.model.membership import install_number

PUBLISHER = "ecogrid-publisher"
"""The login with which `serve` publishes on the embedded broker."""

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")
_RESERVED = {PUBLISHER, "anonymous"}
# Passwords are 192 random bits, never chosen by a person, so a slow hash would add nothing but
# delay to thousands of devices logging in. HTTP checks a SHA-256; the broker knows only bcrypt.
_BCRYPT_ROUNDS = 4
_NUMBERS_SHOWN = 10


class Role(StrEnum):
    OPTIMIZER = "optimizer"
    """Reads all prices, and the announcements of its portfolio or else of the whole market."""
    HOUSEHOLD = "household"
    """Reads prices, and learns of no household but its own."""
    OPERATOR = "operator"
    """Reads everything, and posts prices."""


@dataclass(frozen=True, slots=True)
class Party:
    id: str
    name: str
    role: Role
    household: int | None
    dras: bool
    password_hash: str = field(repr=False)
    password_sha256: str = field(repr=False)
    certificate_sha256: str | None
    created: datetime
    portfolio: int | None = None
    """Its portfolio's key, if it has one."""
    portfolio_size: int | None = None


@dataclass(frozen=True, slots=True)
class PortfolioChange:
    change: int | None
    """Its number in the log, unless it was a dry run or changed nothing."""
    added: tuple[int, ...]
    removed: tuple[int, ...]
    size: int


@dataclass(frozen=True, slots=True)
class Credential:
    """Given out once. The store keeps only hashes of the password."""

    username: str
    password: str = field(repr=False)


class Roll:
    """The parties at one moment, for checking logins."""

    def __init__(self, db: Connection) -> None:
        parties, held = tables.parties, tables.portfolios.c
        query = select(parties, held.key.label("portfolio"), held.size.label("portfolio_size"))
        query = query.outerjoin(tables.portfolios, held.party == parties.c.id)
        self.by_name = {
            row.name: Party(**{**row._asdict(), "role": Role(row.role)})
            for row in db.execute(query.order_by(parties.c.name))
        }
        self._by_certificate = {p.certificate_sha256: p for p in self.by_name.values()}

    def by_password(self, name: str, password: str) -> Party | None:
        party, given = self.by_name.get(name), _sha256(password)
        return party if party and hmac.compare_digest(party.password_sha256, given) else None

    def by_certificate(self, der: bytes) -> Party | None:
        return self._by_certificate.get(hashlib.sha256(der).hexdigest())


class Parties:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._roll: tuple[int, Roll] | None = None

    def roll(self) -> Roll:
        """The parties as they are now. It is the same object until one of them changes."""
        known, changes = self._roll, tables.changes.c
        with self._context.store.read() as db:
            change = log.last_change(db)
            if known is not None and known[0] == change:
                return known[1]
            news = select(changes.id).where(changes.action.startswith("party ")).limit(1)
            if known is None or db.scalar(news.where(changes.id > known[0])):
                known = change, Roll(db)
        self._roll = change, known[1]
        return known[1]

    def list(self) -> list[Party]:
        return [*self.roll().by_name.values()]

    def add(
        self,
        name: str,
        *,
        household: int | None = None,
        dras: bool = False,
        operator: bool = False,
        certificate: x509.Certificate | None = None,
        portfolio: Iterable[int | str] | None = None,
        reason: str | None = None,
    ) -> Credential:
        """With no `household` and not an `operator`, the party is an optimizer.

        A `household` is a portfolio of one while there is room for it, and only a login after that.
        """
        check_party_name(name)
        role = _role(household, dras, operator)
        if portfolio is not None and role is not Role.OPTIMIZER:
            raise InputError("Give only one of --portfolio, --household and --operator.")
        held = None if portfolio is None else _install_numbers(portfolio)
        party, settings = str(uuid.uuid4()), self._context.settings
        fingerprint = certificate.fingerprint(SHA256()).hex() if certificate else None
        password, parties = secrets.token_hex(24), tables.parties.c
        row = {
            "id": party,
            "name": name,
            "role": str(role),
            "household": None if household is None else install_number(household),
            "dras": dras,
            "password_hash": _bcrypt(password),
            "password_sha256": _sha256(password),
            "certificate_sha256": fingerprint,
            "created": self._context.clock.now(),
        }
        with self._context.store.write() as db:
            if db.scalar(select(parties.name).where(parties.name == name)):
                raise InputError(
                    f"There is already a party {name!r}. Choose another name, or remove it first."
                )
            holder = select(parties.name).where(parties.certificate_sha256 == fingerprint)
            if fingerprint and (other := db.scalar(holder)):
                raise InputError(f"That certificate is {other!r}'s. Give each party its own.")
            if household is not None and portfolios.has_room_for_device(db, settings):
                held = {install_number(household)}
            db.execute(insert(tables.parties).values(row))
            size = "" if held is None else f", with a portfolio of {len(held):,}"
            change = log.record(db, self._context, "party add", f"{name}, {role}{size}", reason)
            if held is not None:
                new = portfolios.create(db, settings, party, name, change)
                portfolios.edit(db, new, held, (), change)
        return Credential(name, password)

    def portfolio(self, name: str) -> tuple[int, ...] | None:
        """The party's households in order, or None if it has no portfolio."""
        with self._context.store.read() as db:
            held = portfolios.of_party(db, _find(db, name).id)
            return None if held is None else tuple(portfolios.households(db, held.key))

    def change_portfolio(
        self,
        name: str,
        *,
        add: Iterable[int | str] = (),
        remove: Iterable[int | str] = (),
        replace: bool = False,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> PortfolioChange:
        """With `replace`, all but `add` are removed. A party that has no portfolio gets one."""
        wanted, unwanted = _install_numbers(add), _install_numbers(remove)
        if both := wanted & unwanted:
            raise InputError(f"These are both added and removed: {_some(both)}. Choose one.")
        with self._context.store.write() as db:
            party = _find(db, name)
            if party.role == Role.OPERATOR:
                raise InputError(f"{name!r} is an operator, who sees all. It has no portfolio.")
            portfolio = portfolios.of_party(db, party.id)
            held = set(portfolios.households(db, portfolio.key) if portfolio else ())
            # A slip here would leave the party hearing of the household that was meant.
            if strangers := unwanted - held:
                raise InputError(
                    f"These are not in the portfolio of {name!r}: {_some(strangers)}. "
                    f"See `ecogrid party portfolio {name}`."
                )
            added, removed = wanted - held, held - wanted if replace else unwanted
            if party.household is not None and party.household not in (held | added) - removed:
                raise InputError(
                    f"{name!r} is a device of household {party.household}, so its portfolio "
                    f"must hold that. To end it, run `ecogrid party remove {name}`."
                )
            change = None
            if added or removed:
                summary = _summary(name, added, removed)
                change = log.record(db, self._context, "party portfolio", summary, reason)
                settings = self._context.settings
                portfolio = portfolio or portfolios.create(db, settings, party.id, name, change)
                portfolios.edit(db, portfolio, added, removed, change)
            if dry_run:
                db.rollback()
                change = None
        size = len(held) + len(added) - len(removed)
        return PortfolioChange(change, tuple(sorted(added)), tuple(sorted(removed)), size)

    def remove(self, name: str, *, reason: str | None = None) -> None:
        with self._context.store.write() as db:
            party = _find(db, name)
            db.execute(delete(tables.parties).where(tables.parties.c.id == party.id))
            change = log.record(db, self._context, "party remove", name, reason)
            if portfolio := portfolios.of_party(db, party.id):
                portfolios.close(db, portfolio, change)


def check_party_name(name: str) -> None:
    if name.lower() in _RESERVED:
        raise InputError(f"The name {name!r} is the broker's own. Choose another.")
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a party, because it is also a user name. Start with a letter "
            "or digit, and use up to 64 of a to z, digits and . _ @ -"
        )


def _find(db: Connection, name: str) -> Any:
    named = select(tables.parties).where(tables.parties.c.name == name)
    if not _NAME.fullmatch(name) or (row := db.execute(named).first()) is None:
        raise NotFoundError(f"There is no party {name!r}. See `ecogrid party list`.")
    return row


def _install_numbers(households: Iterable[int | str]) -> set[int]:
    if isinstance(households, str | bytes) or not isinstance(households, Iterable):
        raise InputError(f"Pass a list of install numbers, such as [77777], not {households!r}.")
    return set(map(install_number, households))


def _some(households: Collection[int]) -> str:
    shown, more = sorted(households)[:_NUMBERS_SHOWN], len(households) - _NUMBERS_SHOWN
    return ", ".join(map(str, shown)) + (f" and {more:,} more" if more > 0 else "")


def _summary(name: str, added: Collection[int], removed: Collection[int]) -> str:
    parts = {"gains": added, "loses": removed}
    return f"{name} " + "; ".join(f"{verb} {_some(each)}" for verb, each in parts.items() if each)


def _role(household: int | None, dras: bool, operator: bool) -> Role:
    if operator and household is not None:
        raise InputError("An operator belongs to no household. Give --operator or --household.")
    if dras and household is None:
        raise InputError("A DRAS party gets the levels of one household. Give --household.")
    if operator:
        return Role.OPERATOR
    return Role.OPTIMIZER if household is None else Role.HOUSEHOLD


def _bcrypt(password: str) -> str:
    return bcrypt.hashpw(password.encode(), bcrypt.gensalt(_BCRYPT_ROUNDS, prefix=b"2a")).decode()


def _sha256(password: str) -> str:
    return hashlib.sha256(password.encode("utf-8", "replace")).hexdigest()
