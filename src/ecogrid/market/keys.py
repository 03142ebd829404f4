"""The market's keys: the signing CA and its signer, and a separate CA for TLS."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import Connection, select

from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.context import Context
from ecogrid.market.directory import PRIVATE, PUBLIC, MarketDirectory, read_file, write_file
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.messages import PriceMessage, Stamp
from ecogrid.model.streams import PriceKind
from ecogrid.wire import pki
from ecogrid.wire.certificates import fault
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.price_messages import read_prices, write_prices
from ecogrid.wire.signer import Signer
from ecogrid.wire.trust import Trust

_OWN_NAMES = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*", re.ASCII)
_ROTATION, _REVOCATION = "keys rotate", "keys revoke"
_RECHECK = timedelta(seconds=1)
_LEAST_RANDOM_SERIAL = 2**140
"""The market's own serials have 159 random bits, so a shorter one has been cut or mistyped."""


def create_signing_keys(directory: MarketDirectory, market: str, now: datetime) -> None:
    ca = pki.make_ca(f"ecogrid signing CA {market[:8]}", now)
    signer = pki.issue_signer(ca, f"ecogrid market {market[:8]}", now)
    directory.former_signers.mkdir()
    write_file(directory.ca_key, ca.key_pem(), PRIVATE)
    write_file(directory.signer, signer.key_pem() + signer.certificate_pem(), PRIVATE)
    write_file(directory.trust, ca.certificate_pem(), PUBLIC)


def create_tls_keys(
    directory: MarketDirectory, settings: Settings, hosts: Sequence[str], now: datetime
) -> x509.Certificate:
    """A server certificate for `hosts`, and for where the market's own servers are dialled."""
    broker, known = settings.broker, directory.tls_ca.exists()
    own = [settings.http.listen]
    if broker.embedded:
        own = [urlsplit(broker.url).hostname or "", broker.listen, *own]
    names = [*hosts, *(name for name in own if name not in ("", "0.0.0.0", "::")), *_OWN_NAMES]
    label = f"ecogrid TLS CA {settings.market.id[:8]}"
    ca = _tls_ca(directory) if known else pki.make_ca(label, now)
    server = pki.issue_server(ca, [*dict.fromkeys(names)], now)
    if not known:
        write_file(directory.tls_ca_key, ca.key_pem(), PRIVATE)
        write_file(directory.tls_ca, ca.certificate_pem(), PUBLIC)
    write_file(directory.tls_key, server.key_pem(), PRIVATE)
    write_file(directory.tls_certificate, server.certificate_pem(), PUBLIC)
    return server.certificate


class Keys:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._directory = context.directory
        self._loaded: tuple[bytes, Signer] | None = None
        self._trust: tuple[tuple[bytes, bytes | None], Trust] | None = None
        self._accepted: tuple[Signer, Trust, datetime] | None = None
        self._rotation: tuple[int, str | None] = 0, None

    def signer(self) -> Signer:
        """The signer as it is on disk now, so that a rotation needs no restart."""
        pem = read_file(self._directory.signer, "the signing key")
        if self._loaded is None or self._loaded[0] != pem:
            self._loaded = pem, self._signer(pem)
        return self._loaded[1]

    def accepted_signer(self) -> Signer:
        """The signer, if optimizers would accept it now. What they would refuse is never issued."""
        signer = self.signer()
        if problem := self._refusal(signer):
            raise InputError(
                f"Optimizers with trust.pem would refuse the signer, so nothing is issued. "
                f"{problem} Check the clock, or run `ecogrid keys rotate`."
            )
        return signer

    def crl(self) -> bytes | None:
        """The text of `crl.pem`, if there is one that holds a CRL."""
        try:
            pem = self._directory.crl.read_bytes()
            x509.load_pem_x509_crl(pem)
        except (OSError, ValueError):
            return None
        return pem

    def ever_revoked(self, db: Connection) -> set[int]:
        """Also under a former CA, whose CRL is gone."""
        changes = tables.changes.c
        logged = db.scalars(select(changes.summary).where(changes.action == _REVOCATION))
        return self.revoked() | {int(summary.split()[-1], 16) for summary in logged}

    def signer_is_superseded(self) -> bool:
        """Whether the store's last rotation was to another signer, as when a standby missed it."""
        (seen, rotation), changes = self._rotation, tables.changes.c
        newer = select(changes.summary).where(changes.id > seen, changes.action == _ROTATION)
        with self._context.store.read() as db:
            rotation = db.scalar(newer.order_by(changes.id.desc()).limit(1)) or rotation
            self._rotation = log.last_change(db), rotation
        return rotation not in (None, _serial(self.signer().certificate.serial_number))

    def certificates(self) -> dict[str, x509.Certificate]:
        """The certificates whose expiry would stop the market, by what each is for."""
        settings = self._context.settings
        files = {"signing": self._directory.signer, "CA": self._directory.trust}
        if settings.http.tls or (settings.broker.embedded and settings.broker.tls):
            files["TLS"] = settings.tls.cert_file
        found = {purpose: read_certificates(path) for purpose, path in files.items()}
        lasting = max(found["CA"], key=lambda certificate: certificate.not_valid_after_utc)
        return {purpose: first for purpose, (first, *_) in found.items()} | {"CA": lasting}

    def former_signers(self) -> list[x509.Certificate]:
        paths = self._directory.former_signers.glob("*.pem")
        found = (read_certificates(path)[0] for path in paths)
        return sorted(found, key=lambda certificate: certificate.not_valid_before_utc)

    def revoked(self) -> set[int]:
        """The serial numbers in the market's CRL."""
        if not self._directory.crl.exists():
            return set()
        try:
            crl = x509.load_pem_x509_crl(read_file(self._directory.crl, "the CRL"))
        except ValueError:
            raise InputError(f"{self._directory.crl} is not a CRL in PEM.") from None
        return {entry.serial_number for entry in crl}

    def rotate(self, *, ca_key: Path | None = None, days: int = 730) -> x509.Certificate:
        """Sign with a new key under the same CA. Optimizers need do nothing."""
        name = f"ecogrid market {self._context.settings.market.id[:8]}"
        new = pki.issue_signer(self._ca(ca_key), name, self._context.clock.now(), days=days)
        return self._replace_signer(new.key_pem() + new.certificate_pem())

    def install(self, key: Path, certificate: Path) -> x509.Certificate:
        """Sign with a key and certificate from elsewhere, which `trust.pem` must accept."""
        pem = read_file(key, "the key") + b"\n" + read_file(certificate, "the certificate")
        return self._replace_signer(pem)

    def revoke(self, serial: int, *, ca_key: Path | None = None, unlisted: bool = False) -> None:
        """Add a signer to `crl.pem`, which `serve` sends to the subscribers.

        After a restore the market does not know the signers that are newer than the backup. Such
        a serial must be as long as the market's own, unless `unlisted` vouches for it.
        """
        if serial == self.signer().certificate.serial_number:
            raise InputError("That is the signer in use. Run `ecogrid keys rotate` first.")
        if serial in {each.serial_number for each in read_certificates(self._directory.trust)}:
            raise InputError("That is a certificate in trust.pem. Take it out of there instead.")
        known = serial in {certificate.serial_number for certificate in self.former_signers()}
        if not (known or (1 if unlisted else _LEAST_RANDOM_SERIAL) <= serial < 2**159):
            raise InputError(
                f"No former signer has the serial {serial:x}. See `ecogrid keys list`, or add "
                "--unlisted for a signer that is newer than a restored backup."
            )
        with self._context.store.write() as db:
            serials = sorted(self.revoked() | {serial})
            crl = pki.make_crl(self._ca(ca_key), serials, self._context.clock.now())
            log.record(db, self._context, _REVOCATION, _serial(serial))
            write_file(self._directory.crl, crl, PUBLIC)

    def issue_tls(self, hosts: Sequence[str]) -> x509.Certificate:
        """It replaces the server certificate. Clients need do nothing: the CA stays."""
        for host in hosts:
            check_host(host)
        context = self._context
        with context.store.write() as db:
            log.record(db, context, "keys tls", ", ".join(hosts))
            return create_tls_keys(self._directory, context.settings, hosts, context.clock.now())

    def issue_client(self, name: str) -> pki.Identity:
        """A TLS client certificate. It cannot sign a message, being from the other CA."""
        if not self._directory.tls_ca.exists():
            raise InputError("The market has no TLS CA yet. Run `ecogrid keys tls HOST` first.")
        return pki.issue_client(_tls_ca(self._directory), name, self._context.clock.now())

    def _signer(self, pem: bytes) -> Signer:
        return Signer.from_pem(pem, pem, sha1=self._context.settings.announcements.sha1)

    def _ca(self, key: Path | None) -> pki.Identity:
        if key is None and not self._directory.ca_key.exists():
            raise InputError(
                f"The CA's key is not at {self._directory.ca_key}. If it is kept offline, "
                "say where it is now with --ca-key."
            )
        key_pem = read_file(key or self._directory.ca_key, "the CA's key")
        return pki.Identity.from_pem(key_pem, read_file(self._directory.trust, "the CA"))

    def _replace_signer(self, pem: bytes) -> x509.Certificate:
        new = self._signer(pem)
        if problem := self._refusal(new):
            raise InputError(f"Optimizers with trust.pem would refuse this signer. {problem}")
        with self._context.store.write() as db:
            log.record(db, self._context, _ROTATION, _serial(new.certificate.serial_number))
            if self._directory.signer.exists():
                old = read_certificates(self._directory.signer)[0]
                self._directory.former_signers.mkdir(exist_ok=True)
                kept = self._directory.former_signers / f"{old.serial_number:x}.pem"
                write_file(kept, old.public_bytes(Encoding.PEM), PUBLIC)
            write_file(self._directory.signer, pem, PRIVATE)
        return new.certificate

    def _refusal(self, signer: Signer) -> str | None:
        """Sign a message and read it as an optimizer would, whenever that could end otherwise."""
        now, trust, known = self._context.clock.now(), self._readers_trust(), self._accepted
        same = known is not None and known[0] is signer and known[1] is trust
        try:
            if not same:
                market = self._context.settings.market
                stamp = Stamp(market.id, 1, now, now + timedelta(minutes=1))
                trial = PriceMessage(stamp, "trial", PriceKind.RTM, market.currency, "MWh", ())
                read_prices(write_prices(trial, signer), trust, now, legacy=True)
            elif known and abs(now - known[2]) < _RECHECK and not fault(signer.certificate, now):
                return None
            else:
                trust.check(signer.certificate, signer.chain, now)
        except VerificationError as error:
            return str(error)
        self._accepted = signer, trust, now
        return None

    def _readers_trust(self) -> Trust:
        files = read_file(self._directory.trust, "the CA"), self.crl()
        if self._trust is None or self._trust[0] != files:
            trust = Trust.from_file(self._directory.trust)
            with suppress(VerificationError):  # Readers pass over such a list too.
                trust = trust.with_crl(files[1]) if files[1] else trust
            self._trust = files, trust
        return self._trust[1]


def check_host(host: str) -> None:
    if not _HOST.fullmatch(host):
        raise InputError(f"{host!r} is not a host name or address. Give it with no scheme or port.")


def read_certificates(path: Path) -> list[x509.Certificate]:
    pem = read_file(path, "the certificate")
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise InputError(f"{path} holds no certificate in PEM.") from None


def _serial(number: int) -> str:
    return f"serial {number:x}"


def _tls_ca(directory: MarketDirectory) -> pki.Identity:
    key_pem = read_file(directory.tls_ca_key, "the TLS CA's key")
    return pki.Identity.from_pem(key_pem, read_file(directory.tls_ca, "the TLS CA"))
