import ssl

import httpx
import pytest

from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.gateways.app import http_tls
from ecogrid.market.errors import ServiceError
from ecogrid.wire import pki
from support.markets import create_market
from support.web import answering

RSA, ECC, MODERN = "AES128-SHA256", "ECDHE-ECDSA-AES128-SHA256", "ECDHE-RSA-AES128-GCM-SHA256"


def tls_market(tmp_path, *, rsa_key, **http):
    market = create_market(tmp_path / "market", http={"tls": True, **http})
    if rsa_key:
        now, tls = SYSTEM_CLOCK.now(), market.settings.tls
        identity = pki.issue_signer(pki.make_ca("a CA", now), "localhost", now)
        tls.cert_file.write_bytes(identity.certificate_pem())
        tls.key_file.write_bytes(identity.key_pem())
    return market


def agreed(market, offered):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(offered)
    with answering(market, verify=context) as client, client.stream("GET", "/healthz") as reply:
        return reply.extensions["network_stream"].get_extra_info("ssl_object").cipher()[0]


def test_the_elliptic_suite_needs_no_setting(tmp_path):
    with tls_market(tmp_path, rsa_key=False) as market:
        assert agreed(market, ECC) == ECC


def test_the_rsa_suite_is_off_by_default(tmp_path):
    with tls_market(tmp_path, rsa_key=True) as market, pytest.raises(httpx.TransportError):
        agreed(market, RSA)


def test_the_rsa_suite_is_for_a_client_that_has_nothing_better(tmp_path):
    with tls_market(tmp_path, rsa_key=True, rsa_cipher_suite=True) as market:
        assert (agreed(market, RSA), agreed(market, f"{RSA}:{MODERN}")) == (RSA, MODERN)


def test_the_rsa_suite_without_an_rsa_certificate_stops_the_start(tmp_path):
    with (
        tls_market(tmp_path, rsa_key=False, rsa_cipher_suite=True) as market,
        pytest.raises(ServiceError, match="needs an RSA certificate"),
    ):
        http_tls(market.settings).context()
