"""`init`, with each of its options."""

import stat

import pytest
from cryptography import x509

from ecogrid.market.market import Market
from ecogrid.market.settings import load_settings
from support.markets import run

BROKER = "mqtts://broker.example:8883"


def made(directory, *options):
    printed = run("init", directory, *options, "--json").json()
    settings = load_settings(directory)
    assert (printed["market"], printed["broker_url"]) == (settings.market.id, settings.broker.url)
    return settings


def certified_names(directory):
    certificate = x509.load_pem_x509_certificate((directory / "keys/tls.pem").read_bytes())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return {str(name.value) for name in names}


def test_by_default_a_market_is_danish_and_on_loopback(tmp_path):
    settings = made(tmp_path / "new" / "Ærø market")
    market, broker, http = settings.market, settings.broker, settings.http
    assert (market.area, market.currency, market.timezone) == ("DK2", "DKK", "Europe/Copenhagen")
    assert (broker.embedded, broker.url) == (True, "mqtt://127.0.0.1:1883")
    assert (broker.listen, http.listen, http.port) == ("127.0.0.1", "127.0.0.1", 8080)


def test_each_option_reaches_the_settings(tmp_path):
    place = ["--area", "se4", "--currency", "sek", "--timezone", "Europe/Stockholm"]
    ports = ["--broker-port", 11883, "--http-port", 0]
    settings = made(tmp_path, *place, *ports, "--interop", "--trust-ven-names")
    market = settings.market
    assert (market.area, market.currency, market.timezone) == ("SE4", "SEK", "Europe/Stockholm")
    assert settings.broker.url == "mqtt://127.0.0.1:11883"
    assert settings.http.port not in (0, 8080)
    assert settings.gateways["interop"] == {"enabled": True, "trust_ven_names": True}


@pytest.mark.parametrize(
    ("host", "url"),
    [
        ("market.example", "mqtts://market.example:8883"),
        ("2001:db8::7", "mqtts://[2001:db8::7]:8883"),
    ],
)
def test_a_host_turns_on_tls_with_a_certificate_for_it(tmp_path, host, url):
    settings = made(tmp_path, "--host", host)
    assert (settings.broker.url, settings.broker.tls, settings.http.tls) == (url, True, True)
    assert {host, "127.0.0.1"} <= certified_names(tmp_path)


def test_with_an_external_broker_the_certificate_is_for_http(tmp_path):
    settings = made(tmp_path, "--host", "market.example", "--broker", BROKER, "--broker-user", "m")
    broker = settings.broker
    assert (broker.embedded, broker.username) == (False, "m")
    assert broker.password_env == "ECOGRID_BROKER_PASSWORD"
    assert "market.example" in certified_names(tmp_path)
    assert "broker.example" not in certified_names(tmp_path)


def test_keys_and_the_store_are_for_their_owner_alone(tmp_path):
    made(tmp_path, "--host", "market.example")
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    public = {path.name for path in files if stat.S_IMODE(path.stat().st_mode) != 0o600}
    assert public == {"ecogrid.toml", "trust.pem", "tls-ca.pem", "tls.pem"}
    assert stat.S_IMODE((tmp_path / "keys").stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--timezone", "Europe/Kopenhagen"], 1, "Kopenhagen"),
        (["--currency", "kroner"], 1, "currency"),
        (["--area", "D K"], 1, "area"),
        (["--broker-port", 70_000], 1, "port"),
        (["--http-port", -1], 1, "port"),
        (["--broker-port", 8080], 1, "same port"),
        (["--host", "https://market.example"], 1, "no scheme"),
        (["--host", ""], 1, "not a host"),
        (["--broker", "amqp://broker.example"], 1, "starts with mqtt:"),
        (["--broker", "mqtt://me:s3cret@broker.example"], 1, "may not hold a login"),
        (["--store", "mysql://db.example/market"], 1, "postgresql://"),
        (["--store", "postgresql://me:s3cret@db.example/market"], 1, "may not hold a password"),
        (["--store", "postgresql://db.example/m?password=s3cret"], 1, "may not hold a password"),
        (["--broker", BROKER, "--broker-port", 1], 2, "embedded"),
        (["--broker-user", "me"], 2, "--broker-user"),
        (["--trust-ven-names"], 2, "needs"),
        (["--standby-of", "other", "--area", "DK1"], 2, "Leave"),
    ],
)
def test_a_bad_option_is_explained_and_leaves_nothing(tmp_path, options, code, words):
    result = run("init", tmp_path / "market", *options)
    assert (result.code, result.out) == (code, "")
    assert words in result.err
    assert "s3cret" not in result.err
    assert not any(tmp_path.iterdir())


def test_an_existing_market_is_never_overwritten(tmp_path):
    made(tmp_path)
    before = (tmp_path / "keys/signer.key").read_bytes()
    assert "exists already" in run("init", tmp_path).err
    assert (tmp_path / "keys/signer.key").read_bytes() == before


@pytest.mark.slow
def test_a_database_that_is_missing_or_taken_leaves_the_directory_as_it_was(tmp_path, postgres_url):
    made(tmp_path / "first", "--store", postgres_url)
    (second := tmp_path / "second").mkdir()
    (second / "notes.txt").touch()
    assert "--standby-of" in run("init", second, "--store", postgres_url).err
    assert "does not exist" in run("init", second, "--store", f"{postgres_url}x").err
    assert [path.name for path in second.iterdir()] == ["notes.txt"]


def test_a_standby_has_the_signer_and_no_cas_key(tmp_path, postgres_url):
    first, second = tmp_path / "first", tmp_path / "second"
    original = made(first, "--store", postgres_url, "--broker", BROKER, "--host", "market.example")
    standby = made(second, "--standby-of", first, "--http-port", 9443)
    assert (standby.market, standby.http.port) == (original.market, 9443)
    assert {path.name for path in second.rglob("*.key")} == {"signer.key", "tls.key"}
    with Market.open(first) as one, Market.open(second) as other:
        assert one.keys.signer().certificate == other.keys.signer().certificate


def test_a_standby_needs_postgresql_and_an_external_broker(tmp_path, store):
    Market.create(tmp_path / "first", {"store": store}).close()
    result = run("init", tmp_path / "second", "--standby-of", tmp_path / "first")
    assert result.code == 1
    assert ("is embedded" if store else "on SQLite") in result.err
    assert not (tmp_path / "second").exists()
