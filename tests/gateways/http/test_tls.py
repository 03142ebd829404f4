import ssl

import httpx
import pytest
from cryptography.hazmat.primitives import serialization

from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.gateways.app import http_tls, serving
from ecogrid.gateways.http.server import HttpTls
from ecogrid.market.errors import ServiceError
from ecogrid.wire import pki
from support.markets import create_market
from support.web import answering, connect, login, read_to_end

pytestmark = pytest.mark.slow


@pytest.fixture
def market(tmp_path):
    with create_market(tmp_path / "market", http={"listen": "0.0.0.0", "tls": True}) as made:
        yield made


def showing(market, identity, folder):
    pem = folder / "client.pem"
    pem.write_bytes(identity.key_pem() + identity.certificate_pem())
    context = ssl.create_default_context(cafile=market.settings.tls.ca_file)
    context.load_cert_chain(pem)
    return context


def test_a_password_logs_in_over_tls_under_any_host_name(market):
    auth = login(market, "researcher", operator=True)
    with answering(market, headers={"host": "market.example"}) as client:
        assert client.get("/api/market").status_code == 401
        assert client.get("/api/market", auth=auth).status_code == 200


def test_a_tls_server_says_nothing_in_the_clear(market):
    with answering(market), connect(market.settings.http.port) as plain:
        plain.sendall(b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n")
        assert b"HTTP" not in read_to_end(plain)


def test_a_client_certificate_logs_its_party_in_until_that_is_removed(market, tmp_path):
    identity = market.keys.issue_client("engine")
    market.parties.add("engine", operator=True, certificate=identity.certificate)
    with answering(market, verify=showing(market, identity, tmp_path)) as client:
        assert client.get("/api/market").status_code == 200
        market.parties.remove("engine")
        assert client.get("/api/market").status_code == 401


def test_a_certificate_is_not_a_partys_for_bearing_its_name(market, tmp_path):
    own = market.keys.issue_client("engine")
    market.parties.add("engine", operator=True, certificate=own.certificate)
    namesake = showing(market, market.keys.issue_client("engine"), tmp_path)
    with answering(market, verify=namesake) as client:
        assert client.get("/api/market").status_code == 401


def test_a_certificate_from_another_ca_fails_the_handshake(market, tmp_path):
    now = SYSTEM_CLOCK.now()
    identity = pki.issue_client(pki.make_ca("another CA", now), "engine", now)
    market.parties.add("engine", operator=True, certificate=identity.certificate)
    with (
        answering(market, verify=showing(market, identity, tmp_path)) as client,
        pytest.raises(httpx.TransportError),
    ):
        client.get("/api/market")


def test_a_missing_key_stops_the_start_before_anything_is_published(market):
    market.settings.tls.key_file.unlink()
    with pytest.raises(ServiceError, match=r"no such file.*ecogrid keys tls"), serving(market):
        pass
    assert market.status().full is None


def test_an_encrypted_key_is_refused_instead_of_asking_for_its_password(market):
    file = market.settings.tls.key_file
    key = serialization.load_pem_private_key(file.read_bytes(), None)
    encrypted = serialization.BestAvailableEncryption(b"secret")
    file.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encrypted)
    )
    with pytest.raises(ServiceError, match="unencrypted key"):
        http_tls(market.settings).context()


def test_a_bad_client_ca_is_named(market):
    tls = market.settings.tls
    with pytest.raises(ServiceError, match=r"ecogrid\.toml as the clients' CA"):
        HttpTls(tls.cert_file, tls.key_file, market.directory.settings).context()
