import re
import subprocess
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

from ecogrid.errors import InputError
from ecogrid.wire import pki
from ecogrid.wire.announcements import read_announcement
from ecogrid.wire.errors import UntrustedSignerError
from ecogrid.wire.signer import Signer
from ecogrid.wire.trust import Trust
from support.environment import ROOT, require_program
from support.signing import DAY, NOW, authority, stream

CA = x509.BasicConstraints(ca=True, path_length=None)
ROWS = [(1, stream("a"), datetime(2013, 5, 17, tzinfo=UTC), None)]


def make(name, issuer=None, *extensions, key=None, until=NOW + DAY):
    """A certificate with only these extensions, all critical."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    above = issuer.certificate.subject if issuer else subject
    builder = x509.CertificateBuilder(above, subject, key.public_key(), 7, None, None)
    builder = builder.not_valid_before(NOW - 9 * DAY).not_valid_after(until)
    for extension in extensions:
        builder = builder.add_extension(extension, critical=True)
    return pki.Identity(key, builder.sign(issuer.key if issuer else key, hashes.SHA256()))


def trusts(anchor, signer, *offered, crl=b""):
    trust = Trust.from_pem(anchor.certificate_pem() + crl)
    return trust.check(signer.certificate, [each.certificate for each in offered], NOW) is None


def openssl(folder, command):
    arguments = [require_program("openssl"), *command.split()]
    subprocess.run(arguments, cwd=folder, check=True, capture_output=True)


def accepted(market, folder, trusted, key="signer.key", certificate="signer.pem"):
    market.signer = Signer.from_pem(
        (folder / key).read_bytes(), (folder / certificate).read_bytes()
    )
    trust = Trust.from_file(folder / trusted)
    return read_announcement(market.full(ROWS), trust, datetime.now(UTC)).members.streams


def test_a_plain_self_signed_certificate_can_be_pinned(market, tmp_path, both_paths):
    openssl(
        tmp_path,
        "req -x509 -newkey rsa:2048 -nodes -keyout signer.key -out signer.pem -subj /CN=me",
    )
    assert accepted(market, tmp_path, "signer.pem") == (stream("a"),)


@pytest.mark.slow
def test_a_ca_and_a_bare_leaf_from_openssl_work(market, tmp_path, both_paths):
    openssl(tmp_path, "req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.pem -subj /CN=ca")
    openssl(tmp_path, "req -newkey rsa:2048 -nodes -keyout signer.key -out csr -subj /CN=me")
    openssl(tmp_path, "x509 -req -in csr -CA ca.pem -CAkey ca.key -set_serial 1 -out signer.pem")
    assert accepted(market, tmp_path, "ca.pem") == (stream("a"),)


@pytest.mark.slow
@pytest.mark.parametrize("version", [x509.Version.v1, x509.Version.v3])
def test_a_root_without_basic_constraints_works_as_it_does_in_openssl(market, tmp_path, version):
    (tmp_path / "bare").write_text("[req]\ndistinguished_name=req\n")
    usage = subprocess.run([require_program("openssl"), "req", "-help"], capture_output=True)
    version_1 = "-x509v1" if b"-x509v1" in usage.stdout + usage.stderr else ""
    kind = version_1 if version is x509.Version.v1 else "-addext keyUsage=keyCertSign"
    new = "req -config bare -newkey rsa:2048 -nodes"
    openssl(tmp_path, f"{new} -x509 {kind} -keyout ca.key -out ca.pem -subj /CN=ca")
    assert pki.read_certificates((tmp_path / "ca.pem").read_bytes())[0].version is version
    openssl(tmp_path, f"{new} -keyout signer.key -out csr -subj /CN=me")
    openssl(tmp_path, "x509 -req -in csr -CA ca.pem -CAkey ca.key -set_serial 1 -out signer.pem")
    openssl(tmp_path, "verify -CAfile ca.pem signer.pem")
    assert accepted(market, tmp_path, "ca.pem") == (stream("a"),)


def test_a_pinned_self_signed_certificate_that_is_not_a_ca_vouches_for_no_other():
    pinned = make("pinned")
    with pytest.raises(UntrustedSignerError, match="not trusted"):
        trusts(pinned, make("leaf", pinned))


@pytest.mark.slow
def test_the_recipe_for_your_own_pki_works(market, tmp_path):
    require_program("openssl")
    recipe = re.search(r"```sh\n(openssl.*?)```", (ROOT / "certs/README.md").read_text(), re.DOTALL)
    subprocess.run(["sh", "-ec", recipe[1]], cwd=tmp_path, check=True, capture_output=True)
    assert accepted(market, tmp_path, "trust.pem") == (stream("a"),)


def test_a_pinned_certificate_needs_no_ca_and_vouches_for_no_sibling():
    ca = make("ca", None, CA)
    pinned = make("pinned", ca)
    assert trusts(pinned, pinned)
    with pytest.raises(UntrustedSignerError, match="not trusted"):
        trusts(pinned, make("sibling", ca), ca)


def test_a_chain_travels_in_the_signature_in_any_order(market, both_paths):
    root = make("root", None, CA)
    middle = make("middle", root, CA)
    leaf = make("leaf", middle, key=market.identity.key)
    market.signer = Signer.from_pem(
        leaf.key_pem(), middle.certificate_pem() + leaf.certificate_pem()
    )
    assert read_announcement(market.full(ROWS), Trust([root.certificate]), NOW).stamp.sequence == 1


@pytest.mark.parametrize(
    "extensions",
    [
        [],
        [x509.BasicConstraints(ca=False, path_length=None)],
        [CA, x509.KeyUsage(True, *[False] * 8)],
    ],
)
def test_what_is_not_a_ca_never_issues(extensions):
    root = make("root", None, CA)
    pretender = make("pretender", root, *extensions)
    for anchor in root, pretender:
        with pytest.raises(UntrustedSignerError, match="not trusted"):
            trusts(anchor, make("leaf", pretender), pretender)


def test_a_cas_path_length_binds():
    root = make("root", None, x509.BasicConstraints(ca=True, path_length=0))
    middle = make("middle", root, CA)
    assert trusts(root, make("leaf", root))
    with pytest.raises(UntrustedSignerError, match="not trusted"):
        trusts(root, make("leaf", middle), middle)


def test_a_cas_name_is_not_enough():
    with pytest.raises(UntrustedSignerError, match="not trusted"):
        trusts(make("ca", None, CA), make("leaf", make("ca", None, CA)))


def test_an_expired_ca_is_refused_but_its_renewal_beside_it_is_found():
    old = make("ca", None, CA, until=NOW - DAY)
    leaf = make("leaf", old)
    with pytest.raises(UntrustedSignerError, match="'CN=ca' expired"):
        trusts(old, leaf)
    renewed = make("ca", None, CA, key=old.key)
    assert Trust([old.certificate, renewed.certificate]).check(leaf.certificate, [], NOW) is None


def test_a_weak_key_is_refused_anywhere_in_the_path():
    weak = make("weak", None, CA, key=rsa.generate_private_key(65537, 1024))
    for signer in weak, make("leaf", weak):
        with pytest.raises(UntrustedSignerError, match="weak key"):
            trusts(weak, signer)
    with pytest.raises(InputError, match="at least 2048 bits"):
        Signer(weak.key, weak.certificate)


def test_a_constraint_that_is_not_checked_is_not_ignored():
    ca = make("ca", None, CA, x509.NameConstraints([x509.DNSName("example.org")], None))
    with pytest.raises(UntrustedSignerError, match="critical extension"):
        trusts(ca, make("leaf", ca))


def test_our_ca_does_not_sign_messages_itself():
    ca, _ = authority()
    with pytest.raises(UntrustedSignerError, match="not meant for signing"):
        trusts(ca, ca)


def test_revoking_an_intermediate_ca_revokes_what_it_issued():
    root = make("root", None, CA)
    middle = make("middle", root, CA)
    with pytest.raises(UntrustedSignerError, match="'CN=middle' has been revoked"):
        trusts(root, make("leaf", middle), middle, crl=pki.make_crl(root, [7], NOW))


def test_a_crl_revokes_only_its_own_cas_serials():
    one, other = make("one", None, CA), make("other", None, CA)
    assert trusts(one, make("leaf", one), crl=pki.make_crl(one, [8], NOW))
    assert trusts(
        one, make("leaf", one), crl=other.certificate_pem() + pki.make_crl(other, [7], NOW)
    )


def test_a_crl_must_be_signed_by_a_trusted_ca():
    forged = pki.make_crl(make("ca", None, CA), [], NOW)
    with pytest.raises(InputError, match="not signed by a trusted CA"):
        Trust.from_pem(make("ca", None, CA).certificate_pem() + forged)


@pytest.mark.parametrize("encoding", [serialization.Encoding.PEM, serialization.Encoding.DER])
def test_a_crl_may_be_a_file_of_its_own(tmp_path, encoding):
    ca, signer = authority()
    crl = x509.load_pem_x509_crl(pki.make_crl(ca, [signer.certificate.serial_number], NOW))
    (tmp_path / "ca").write_bytes(ca.certificate.public_bytes(encoding))
    (tmp_path / "crl").write_bytes(crl.public_bytes(encoding))
    with pytest.raises(UntrustedSignerError, match="revoked"):
        Trust.from_file(tmp_path / "ca", crl=tmp_path / "crl").check(signer.certificate, [], NOW)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_trust_file_may_hold_several_with_notes_between_as_windows_saves_it(tmp_path, encoding):
    (ca, signer), (other, _) = authority(), authority("stranger")
    text = f"{other.certificate_pem().decode()}\nRønne's CA:\n{ca.certificate_pem().decode()}"
    (tmp_path / "trust.pem").write_text(text, encoding, newline="\r\n")
    assert Trust.from_file(str(tmp_path / "trust.pem")).check(signer.certificate, [], NOW) is None


def test_a_trust_file_that_cannot_be_used_gets_a_clear_error(tmp_path):
    ca, _ = authority()
    path = tmp_path / "trust.pem"
    with pytest.raises(InputError, match=r"Cannot read .*trust\.pem"):
        Trust.from_file(path)
    for content, reason in [
        (b"", "No certificate"),
        (ca.key_pem(), "No certificate"),
        (ca.certificate_pem() + pki.make_crl(ca, [], NOW)[:-40], "list is damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=reason):
            Trust.from_file(path)
    path.write_bytes(ca.certificate_pem())
    with pytest.raises(InputError, match="no revocation list"):
        Trust.from_file(path, crl=path)


def test_a_key_must_belong_to_its_certificate():
    (_, one), (_, other) = authority(), authority("stranger")
    for load in Signer.from_pem, pki.Identity.from_pem:
        with pytest.raises(InputError, match="does not belong"):
            load(one.key_pem(), other.certificate_pem())


def test_an_identity_is_read_back_from_pem_and_keeps_its_key_out_of_its_repr():
    ca, _ = authority()
    assert pki.Identity.from_pem(ca.key_pem(), ca.certificate_pem()).certificate == ca.certificate
    assert "key=" not in repr(ca)


def test_openssl_strictly_accepts_our_tls_certificates_for_their_purpose_only(tmp_path):
    now = datetime.now(UTC)
    ca = pki.make_ca("tls", now)
    server = pki.issue_server(ca, ["broker.example", "127.0.0.1", "::1"], now)
    for name, identity in [
        ("ca", ca),
        ("server", server),
        ("client", pki.issue_client(ca, "p", now)),
    ]:
        (tmp_path / name).write_bytes(identity.certificate_pem())
    verify = "verify -x509_strict -CAfile ca -purpose"
    openssl(tmp_path, f"{verify} sslserver -verify_hostname broker.example -verify_ip ::1 server")
    openssl(tmp_path, f"{verify} sslclient client")
    with pytest.raises(subprocess.CalledProcessError):
        openssl(tmp_path, f"{verify} sslserver client")
