"""TLS files for a broker on 127.0.0.1 and its clients."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ecogrid.transport.nats.embedded import ServerTls
from ecogrid.wire import pki


class TlsFiles:
    """The broker's certificate names 127.0.0.1 alone, so `localhost` is a wrong host name."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._issued = datetime.now(UTC) - timedelta(hours=1)
        self._ca = pki.make_ca("TLS CA", self._issued)
        self.ca_file, _ = self._save("ca", self._ca)
        server = pki.issue_server(self._ca, ["127.0.0.1"], self._issued)
        self.server = ServerTls(*self._save("broker", server))

    def trusting(self, access):
        return replace(access, ca_file=self.ca_file)

    def with_client_certificate(self, access):
        client = pki.issue_client(self._ca, access.username, self._issued)
        cert_file, key_file = self._save(access.username, client)
        return replace(access, cert_file=cert_file, key_file=key_file)

    def _save(self, name, identity):
        cert_file, key_file = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        cert_file.write_bytes(identity.certificate_pem())
        key_file.write_bytes(identity.key_pem())
        return cert_file, key_file
