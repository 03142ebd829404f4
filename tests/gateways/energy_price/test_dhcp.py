import json
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from ecogrid.errors import InputError
from ecogrid.gateways.energy_price import dhcp
from ecogrid.gateways.energy_price.dhcp import dnsmasq_configuration, find_price_url
from support.devices import JSON_PATH, running
from support.environment import require, require_program, wait_until
from support.markets import ECOGRID, NOON, run
from support.serving import HOUSEHOLD, stocked_market

ROUTER = "192.0.2.1"


@pytest.fixture(autouse=True)
def usual_folder(tmp_path, monkeypatch):
    """The machine's own leases are never read."""
    monkeypatch.setattr(dhcp, "LEASE_FILES", ((tmp_path, "*.leases"),))


def lease(value, *, expire="2 2027/01/12 11:00:01", interface="eth0"):
    option = "" if value is None else f"  option unknown-224 {value};\n"
    return f'lease {{\n  interface "{interface}";\n{option}  expire {expire};\n}}\n'


@pytest.fixture
def find(tmp_path):
    def of(text):
        (tmp_path / "dhclient.leases").write_text(text)
        return find_price_url(224, [], NOON).removesuffix(JSON_PATH)

    return of


@pytest.mark.parametrize(
    ("text", "url"),
    [
        (lease('"old.example"') + lease('"new.example:81"'), "http://new.example:81"),
        (lease('"a.example"') + lease(None, interface="eth1"), "http://a.example"),
        (lease('"https://a.example"', expire="never"), "https://a.example"),
        (lease('"a.example"', expire="epoch 1799751601; # Tue Jan 12"), "http://a.example"),
        (lease("c0:0:2:1"), "http://192.0.2.1"),
        (lease("68:6f:73:74:73:0"), "http://hosts"),
        (f"ADDRESS=192.0.2.9\nOPTION_224={b'a.example'.hex()}\n", "http://a.example"),
    ],
)
def test_the_price_host_is_found_in_the_current_lease(find, text, url):
    assert find(text) == url


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "No current lease"),
        (lease('"a.example"', expire="2 2027/01/12 11:00:00"), "No current lease"),
        (lease('"a.example"', expire="epoch 1799751600"), "No current lease"),
        (lease('"a.example"') + lease(None), "No current lease"),
        (lease('"model 7, floor 2"'), "is no host"),
    ],
)
def test_a_lease_that_is_over_or_names_no_host_is_not_followed(find, text, cause):
    with pytest.raises(InputError, match=cause):
        find(text)


def test_the_newest_file_wins_and_none_is_explained(tmp_path, find):
    with pytest.raises(InputError, match="Name one with --lease"):
        find_price_url(224, [], NOON)
    (tmp_path / "old.leases").write_text(lease('"old.example"'))
    os.utime(tmp_path / "old.leases", (0, 0))
    assert find(lease('"new.example"')) == "http://new.example"


@pytest.mark.parametrize(
    ("address", "code"), [("host", 223), ("host", 255), ('host/"', 224), ("host/a,b", 224)]
)
def test_only_a_plain_host_in_a_site_local_option_is_printed(address, code):
    with pytest.raises(InputError):
        dnsmasq_configuration(address, code)


@contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def host(*making):
    """A process that holds a new network namespace, and the words that run a command in it."""
    with started(*making, "sh", "-c", "echo && exec cat", stdout=subprocess.PIPE) as holder:
        require("Network namespaces", holder.stdout.readline())
        net = Path(f"/proc/{holder.pid}/ns/net").readlink()
        assert net != Path("/proc/self/ns/net").readlink()
        enter = ["--target", str(holder.pid), "--user", "--net", "--preserve-credentials"]
        yield holder.pid, [require_program("nsenter"), *enter]


@pytest.fixture
def building():
    """A router and a device, joined by a cable and by nothing else."""
    ip, unshare = require_program("ip"), require_program("unshare")
    with (
        host(unshare, "--user", "--map-root-user", "--net") as (_, router),
        host(*router, unshare, "--net") as (device_pid, device),
    ):
        for inside, words in (
            (router, f"link add lan type veth peer name cable netns {device_pid}"),
            (router, f"address add {ROUTER}/24 dev lan"),
            (router, "link set lan up"),
            (router, "link set lo up"),
            (device, "link set cable up"),
        ):
            subprocess.run([*inside, ip, *words.split()], check=True)
        yield router, device


@pytest.mark.slow
def test_dnsmasq_and_dhclient_lead_a_device_to_the_relay(tmp_path, building):
    (router, device), file = building, tmp_path.joinpath
    dnsmasq, dhclient, ip = map(require_program, ("dnsmasq", "dhclient", "ip"))
    file("dnsmasq.conf").write_text(
        f"port=0\nno-resolv\nno-hosts\nno-ping\ninterface=lan\npid-file={file('dnsmasq.pid')}\n"
        f"dhcp-range=192.0.2.10,192.0.2.20,1h\ndhcp-leasefile={file('dnsmasq.given')}\n"
        + run("dhcp", "dnsmasq", ROUTER, "--code", 230).out
    )
    file("dhclient.conf").write_text("initial-interval 1;\n")
    file("configure").write_text(
        f'#!/bin/sh\n[ "$reason" != BOUND ] || {ip} address add "$new_ip_address/24" dev cable\n'
    )
    file("configure").chmod(0o700)
    with stocked_market(file("market")) as market:
        source = ["--broker", market.settings.broker.url, "--trust", market.directory.trust]
    serve = ["--dir", file("market"), "serve"]
    relay = ["relay", *source, "--household", HOUSEHOLD, "--listen", ROUTER, "--port", 80]
    own_files = ["-cf", file("dhclient.conf"), "-lf", file("cable.leases")]
    own_files += ["-pf", file("dhclient.pid"), "-sf", file("configure")]
    with ExitStack() as up:
        up.enter_context(running(file("serve.log"), "Serving HTTP", *serve, inside=router))
        up.enter_context(running(file("relay.log"), "Serving prices", *relay, inside=router))
        conf = f"--conf-file={file('dnsmasq.conf')}"
        up.enter_context(started(*router, dnsmasq, "--no-daemon", "--log-facility=-", conf))
        up.enter_context(started(*device, dhclient, "-d", "-4", *own_files, "cable"))
        leased = ["--lease", str(file("cable.leases")), "--code", "230"]
        found = wait_until(lambda: run("dhcp", "find", *leased).out, "a lease", timeout=120)
        assert found == f"http://{ROUTER}{JSON_PATH}\n"

        def poll():
            command = [*device, *ECOGRID, "poll", *leased, "--json"]
            polled = subprocess.run(command, stdout=subprocess.PIPE, check=False)
            return polled.returncode == 0 and json.loads(polled.stdout)

        answer = wait_until(poll, "a price")
    assert (answer["url"], answer["price"]["value"]) == (found.strip(), "0.750")
