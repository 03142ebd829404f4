"""What a home runs: its own Mosquitto, Home Assistant and EMHASS."""

import json
import subprocess
from contextlib import contextmanager

import httpx
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from ecogrid.model.prices import price_at
from ecogrid.transport.access import Access
from support.brokers import Broker
from support.environment import ROOT, free_port, port_is_open, require, require_program, wait_until

HOME = Access("home", "home-secret-1234")
READER = Access("reader", "reader-secret-5678")


class FixedUpstream:
    """A relay's upstream whose prices never change."""

    heard = True

    def __init__(self, prices):
        self._prices = prices

    def prices(self):
        return self._prices

    def price(self, at):
        return price_at(self._prices, at)


class HomeMosquitto(Broker):
    """`HOME` may do anything, and `READER` only read."""

    def __init__(self, directory, tls=None):
        super().__init__(directory)
        self._program, tls_port = require_program("mosquitto"), free_port()
        self.url, self.tls_url = f"mqtt://127.0.0.1:{self.port}", f"mqtts://127.0.0.1:{tls_port}"
        passwords, acl = self.directory / "passwords", self.directory / "acl"
        passwords.write_text("".join(f"{a.username}:{a.password}\n" for a in (HOME, READER)))
        subprocess.run([require_program("mosquitto_passwd"), "-U", passwords], check=True)
        acl.write_text("user home\ntopic readwrite #\nuser reader\ntopic read #\n")
        lines = ["user root", f"password_file {passwords}", f"acl_file {acl}"]
        lines += [f"listener {self.port} 127.0.0.1"]
        if tls:
            lines += [f"listener {tls_port} 127.0.0.1"]
            lines += [f"certfile {tls.cert_file}", f"keyfile {tls.key_file}"]
        (self.directory / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def _launch(self):
        self._spawn(self._program, "-c", self.directory / "mosquitto.conf")

    def _is_ready(self):
        return " running" in self.log.read_text()

    @contextmanager
    def listening(self):
        """A list that every message on every topic is added to."""
        heard, client = [], Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.username_pw_set(READER.username, READER.password)
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_message = lambda _client, _data, message: heard.append(message)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield heard
        finally:
            client.disconnect()
            client.loop_stop()


class HomeAssistant:
    """A real core, joined to `broker` through its MQTT form."""

    def __init__(self, directory, broker):
        python = ROOT / ".peers/home-assistant/bin/python"
        require("Home Assistant", (python.parents[1] / "installed").exists())
        directory.mkdir()
        (directory / "configuration.yaml").touch()
        self.database = directory / "home-assistant_v2.db"
        self._states, self.log = directory / "states", directory / "log"
        form = {"broker": "127.0.0.1", "port": broker.port}
        form |= {"username": HOME.username, "password": HOME.password}
        script = ROOT / "tests/support/home_assistant_core.py"
        with self._states.open("wb") as states, self.log.open("wb") as log:
            self._process = subprocess.Popen(
                [python, script, directory, str(free_port()), json.dumps(form)],
                stdin=subprocess.PIPE,
                stdout=states,
                stderr=log,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.stdin.close()
        try:
            self._process.wait(60)
        finally:
            self._process.kill()

    def shows(self, state, condition=lambda attributes: True):
        """Wait until that is the latest state, and return it with its entity and attributes."""

        def latest():
            assert self._process.poll() is None, self.log.read_text()
            lines = self._states.read_text().split("\n")[:-1]
            seen = lines and json.loads(lines[-1])
            return seen and seen["state"] == state and condition(seen["attributes"]) and seen

        return wait_until(latest, f"Home Assistant to show {state}", timeout=120)


@contextmanager
def emhass(directory, config):
    """A client of a real EMHASS, with no Home Assistant: an "empty" token keeps it from asking."""
    peer, port = ROOT / ".peers/emhass", free_port()
    require("EMHASS", (peer / "installed").exists())
    directory.mkdir()
    secrets = {"server_ip": "127.0.0.1", "hass_url": f"http://127.0.0.1:{free_port()}/"}
    secrets |= {"long_lived_token": "empty", "time_zone": "Europe/Copenhagen"}
    (directory / "secrets").write_text(json.dumps(secrets))
    (directory / "config").write_text(json.dumps(config))
    names = "config", "secrets", "options", "legacy_config"
    env = {f"{name.upper()}_PATH": str(directory / name) for name in names}
    env |= {"DATA_PATH": str(directory), "HOME": str(directory), "PORT": str(port)}
    command, log = [peer / "bin/python", ROOT / "tests/support/emhass_server.py"], directory / "log"
    with (
        log.open("wb") as file,
        subprocess.Popen(command, env=env, cwd=directory, stdout=file, stderr=file) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=240) as client,
    ):
        try:
            wait_until(lambda: process.poll() is not None or port_is_open(port), "EMHASS", 240)
            assert process.poll() is None, log.read_text()
            yield client
        finally:
            process.kill()
    assert "Beyond loopback" not in log.read_text()
