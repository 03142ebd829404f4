"""Where a market keeps its files, and how they are written."""

import os
import stat
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ecogrid.errors import InputError

PRIVATE = 0o600
PUBLIC = 0o644


@dataclass(frozen=True, slots=True)
class MarketDirectory:
    root: Path

    @property
    def settings(self) -> Path:
        return self.root / "ecogrid.toml"

    @property
    def database(self) -> Path:
        return self.root / "market.db"

    @property
    def former_database(self) -> Path:
        """What a move to PostgreSQL leaves."""
        return self.root / "market.db.moved"

    @property
    def serve_lock(self) -> Path:
        return self.root / "serve.lock"

    @property
    def broker(self) -> Path:
        """The embedded broker's working files, none of which needs keeping."""
        return self.root / "broker"

    @property
    def trust(self) -> Path:
        return self.root / "trust.pem"

    @property
    def crl(self) -> Path:
        return self.root / "crl.pem"

    @property
    def tls_ca(self) -> Path:
        return self.root / "tls-ca.pem"

    @property
    def keys(self) -> Path:
        return self.root / "keys"

    @property
    def ca_key(self) -> Path:
        return self.keys / "ca.key"

    @property
    def signer(self) -> Path:
        """The signing key and its certificate in one file, so that they change together."""
        return self.keys / "signer.key"

    @property
    def former_signers(self) -> Path:
        return self.keys / "former"

    @property
    def tls_ca_key(self) -> Path:
        return self.keys / "tls-ca.key"

    @property
    def tls_key(self) -> Path:
        return self.keys / "tls.key"

    @property
    def tls_certificate(self) -> Path:
        return self.keys / "tls.pem"

    @property
    def broker_password(self) -> Path:
        return self.keys / "broker.password"


def read_file(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {what} {path}: {error.strerror}.") from None


def write_file(path: Path, data: bytes, mode: int) -> None:
    """Write all of `data` or nothing. The file is never more open than `mode`."""
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                file.flush()
                os.fchmod(descriptor, mode)
                _hand_to_owner(descriptor, path.parent)
                os.fsync(descriptor)
            Path(draft).replace(path)
            with suppress(OSError):  # Not every file system can, and the file is in place.
                sync(path.parent)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def sync(path: Path) -> None:
    """Have a file, or the names in a directory, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _hand_to_owner(descriptor: int, folder: Path) -> None:
    """Or `sudo ecogrid keys rotate` would leave a key that the service's user cannot read."""
    owner = folder.stat()
    if os.geteuid() == 0 and not owner.st_mode & stat.S_IWOTH:
        with suppress(OSError):
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
