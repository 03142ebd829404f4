import os

import pytest

from ecogrid import Trust, Verifier
from ecogrid.market.keys import read_certificates
from ecogrid.wire import pki
from ecogrid.wire.errors import UntrustedSignerError
from support.environment import require
from support.markets import create_market, run


@pytest.fixture
def market(tmp_path):
    with create_market(tmp_path / "market") as made:
        yield made


@pytest.fixture
def keys(market):
    return lambda *arguments: run("--dir", market.directory.root, "keys", *arguments)


def install(keys, folder, identity):
    key, certificate = folder / "own.key", folder / "own.pem"
    key.write_bytes(identity.key_pem())
    certificate.write_bytes(identity.certificate_pem())
    return keys("install", "--key", key, "--certificate", certificate)


@pytest.mark.slow
def test_the_crl_grows_with_each_revocation_and_spares_the_rest(market, keys):
    signed = []
    for _ in range(3):
        signed.append((f"{market.keys.signer().certificate.serial_number:x}", market.announce()))
        assert keys("rotate").code == 0
    for serial, _ in signed[:2]:
        assert keys("revoke", serial.upper()).code == 0

    purposes = {row["serial"]: row["purpose"] for row in keys("list", "--json").json()}
    assert [purposes[serial] for serial, _ in signed] == [*2 * ["revoked signer"], "former signer"]
    trust = Trust.from_file(market.directory.trust, crl=market.directory.crl)
    for _, announcement in signed[:2]:
        with pytest.raises(UntrustedSignerError, match="revoked"):
            Verifier(trust).apply(announcement)
    Verifier(trust).apply(signed[2][1])


def test_a_refused_command_leaves_the_signer_and_the_log_alone(market, keys, tmp_path):
    signer = market.keys.signer().certificate
    (tmp_path / "other.key").write_bytes(pki.make_ca("other", market.clock.now()).key_pem())
    for arguments, words in [
        (["revoke", f"{signer.serial_number:x}"], "signer in use"),
        (["revoke", "abc"], "No former signer"),
        (["revoke", "xyz"], "not a serial"),
        (["rotate", "--ca-key", tmp_path / "other.key"], "does not belong"),
        (["rotate", "--ca-key", tmp_path / "absent.key"], "Cannot read"),
        (["rotate", "--ca-key", market.directory.trust], "No private key"),
        (["tls", "market.example:8883"], "no scheme or port"),
        (["client", "heatco", "--out", tmp_path], "no TLS CA"),
        (["client", "../heatco", "--out", tmp_path], "cannot name a party"),
    ]:
        result = keys(*arguments)
        assert (result.code, words in result.err) == (1, True), result
    assert market.keys.signer().certificate == signer
    assert market.log() == []


def test_a_signer_from_another_ca_is_installed_only_once_that_ca_is_trusted(market, keys, tmp_path):
    ca = pki.make_ca("own CA", market.clock.now())
    signer = pki.issue_signer(ca, "own signer", market.clock.now())
    assert "would refuse this signer" in install(keys, tmp_path, signer).err

    with market.directory.trust.open("ab") as trust:
        trust.write(ca.certificate_pem())
    assert install(keys, tmp_path, signer).code == 0
    Verifier(Trust([ca.certificate])).apply(market.announce())
    assert market.status().alarms == ()


def test_a_tls_certificate_is_renewed_under_the_same_ca(market, keys, tmp_path):
    assert keys("tls", "one.example").code == 0
    ca = market.directory.tls_ca.read_bytes()
    assert keys("tls", "two.example", "192.0.2.7").code == 0
    assert keys("client", "heatco", "--out", tmp_path / "out").code == 0

    assert market.directory.tls_ca.read_bytes() == ca
    assert ca != market.directory.trust.read_bytes()
    for path in (market.directory.tls_certificate, tmp_path / "out/heatco.pem"):
        read_certificates(path)[0].verify_directly_issued_by(pki.read_certificates(ca)[0])
    assert (tmp_path / "out/heatco.key").stat().st_mode & 0o777 == 0o600
    assert "exists already" in keys("client", "heatco", "--out", tmp_path / "out").err


def test_a_key_that_root_rotates_stays_its_owners(market, keys):
    require("root", os.geteuid() == 0)
    os.chown(market.directory.keys, 4711, 4711)
    assert keys("rotate").code == 0
    key = market.directory.signer.stat()
    assert (key.st_uid, key.st_mode & 0o777) == (4711, 0o600)
