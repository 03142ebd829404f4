"""Real brokers on free loopback ports, configured by the files in docker/.

    with Mosquitto(tmp_path) as broker:
        RetainedTopics(broker.url, broker.publisher)
        open_link(broker.url, broker.party, ...)

Each has `start`, `stop`, `kill`, `wipe` and `restart_empty`, and keeps its ports across them.
Given `tls`, a `ServerTls`, it also listens at `tls_url`.
"""

import base64
import hashlib
import json
import os
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import bcrypt
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from ecogrid.transport.access import Access
from ecogrid.transport.nats.embedded import EmbeddedBroker, Login
from support.environment import ROOT, free_port, port_is_open, require, require_program, wait_until

PUBLISHER = Access("publisher", "publisher-secret-4711")
PARTY = Access("party", "party-secret-0815")
ACTIVEMQ_HOME = Path("/usr/share/activemq")
JARS = Path("/usr/share/java")


def login_for(access, **limits):
    """The embedded broker's entry for a party."""
    password_hash = bcrypt.hashpw(access.password.encode(), bcrypt.gensalt(4)).decode()
    return Login(access.username, password_hash, **limits)


def shipped_config(name, fill, tls=None):
    """The text of a file in docker/, with this run's addresses and paths in place of its own."""
    text = (ROOT / "docker" / name).read_text()
    if tls:
        for marker in ("#tls ", "<!--tls", "tls-->"):
            text = text.replace(marker, "")
        text = text.replace("/etc/ecogrid/tls/broker.pem", str(tls.cert_file))
        text = text.replace("/etc/ecogrid/tls/broker.key", str(tls.key_file))
    for shipped, ours in fill.items():
        assert shipped in text, f"docker/{name} no longer has {shipped}"
        text = text.replace(shipped, str(ours))
    assert "0.0.0.0" not in text, f"docker/{name} would listen beyond loopback"
    return text


class Broker:
    """A broker's processes, which keep their state under `data`."""

    publisher = PUBLISHER
    party = PARTY
    retains = True

    def __init__(self, directory):
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.data = self.directory / "data"
        self.log = self.directory / "broker.log"
        self.port = free_port()
        self._processes = []

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.data.mkdir(exist_ok=True)
        self.log.write_bytes(b"")
        self._launch()
        self._await(self._is_ready)

    def stop(self):
        self._end(signal.SIGTERM)

    def kill(self):
        self._end(signal.SIGKILL)

    def wipe(self):
        shutil.rmtree(self.data, ignore_errors=True)

    def restart_empty(self):
        self.kill()
        self.wipe()
        self.start()

    def signal(self, number):
        for process in self._processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, number)

    def _end(self, number):
        self.signal(number)
        while self._processes:
            self._processes.pop().wait()
        wait_until(lambda: not port_is_open(self.port), "the broker's port to close")

    def _is_ready(self):
        return port_is_open(self.port)

    def _await(self, condition):
        def met():
            assert all(each.poll() is None for each in self._processes), self.log.read_text()
            return condition()

        wait_until(met, f"{type(self).__name__} to start", timeout=240)

    def _spawn(self, *command, **variables):
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                env=os.environ | {name: str(value) for name, value in variables.items()},
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes.append(process)

    def _write(self, name, text):
        path = self.directory / name
        path.write_text(text)
        return path


class Embedded(Broker):
    """Its supervisor starts it again after `crash`. With `tls`, it speaks nothing else."""

    def __init__(self, directory, tls=None):
        super().__init__(directory)
        self.url = self.tls_url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.embedded = EmbeddedBroker(
            self.data,
            host="127.0.0.1",
            port=self.port,
            publisher=PUBLISHER,
            logins=[login_for(PARTY)],
            tls=tls,
        )

    def start(self):
        self.embedded.start()

    def signal(self, number):
        os.kill(self.embedded.pid, number)

    def crash(self):
        self.signal(signal.SIGKILL)

    def _end(self, number):
        self.embedded.stop()


class Mosquitto(Broker):
    """`settings` are lines to add to its configuration, and `logins` names and passwords."""

    def __init__(self, directory, tls=None, settings=(), logins=()):
        super().__init__(directory)
        self._program = require_program("mosquitto")
        tls_port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.tls_url = f"mqtts://127.0.0.1:{tls_port}"
        logins = [*logins, *((each.username, each.password) for each in (PUBLISHER, PARTY))]
        passwords = self._write("passwords", "".join(f"{n}:{p}\n" for n, p in logins))
        subprocess.run([require_program("mosquitto_passwd"), "-U", passwords], check=True)
        self._write("acl", shipped_config("mosquitto/acl", {}))
        fill = {
            "/mosquitto/config": self.directory,
            "1883 0.0.0.0": f"{self.port} 127.0.0.1",
            "8883 0.0.0.0": f"{tls_port} 127.0.0.1",
        }
        # Started by root, it would become a user who cannot read the test's files.
        lines = [shipped_config("mosquitto/mosquitto.conf", fill, tls), "user root", *settings]
        self._config = self._write("mosquitto.conf", "\n".join(lines) + "\n")

    def _launch(self):
        self._spawn(self._program, "-c", self._config)

    def _is_ready(self):
        return " running" in self.log.read_text()


class ActiveMq(Broker):
    """`url` is STOMP's. `auto_url` serves OpenWire and STOMP, and `openwire_url` only the first."""

    def __init__(self, directory, tls=None, stomp_options="", edits=None):
        super().__init__(directory)
        require("activemq", (ACTIVEMQ_HOME / "bin/activemq.jar").exists())
        require("libmqtt-client-java", (JARS / "mqtt-client.jar").exists())
        self._java = require_program("java")
        self._ports = {shipped: free_port() for shipped in (61616, 1883, 61617, 61614)}
        self._ports[61613] = self.port
        at = {shipped: f"127.0.0.1:{port}" for shipped, port in self._ports.items()}
        self.url, self.mqtt_url = f"stomp://{at[61613]}", f"mqtt://{at[1883]}"
        self.auto_url, self.auto_tls_url = f"tcp://{at[61616]}", f"ssl://{at[61617]}"
        self.tls_url = f"stomp+ssl://{at[61614]}"
        self._last_port = free_port()
        self.openwire_url = f"tcp://127.0.0.1:{self._last_port}"
        fill = {"61613?maximumConnections=4000": f"61613?maximumConnections=4000{stomp_options}"}
        fill |= {f"0.0.0.0:{shipped}": address for shipped, address in at.items()} | {
            "/etc/ecogrid/tls": self.directory,
            "</transportConnectors>": (
                f'<transportConnector uri="{self.openwire_url}"/></transportConnectors>'
            ),
        }
        self._config = self._write(
            "activemq.xml", shipped_config("activemq/activemq.xml", fill | (edits or {}), tls)
        )
        (self.directory / "lib").mkdir()
        for jar in ("mqtt-client.jar", "hawtdispatch.jar", "hawtdispatch-transport.jar"):
            (self.directory / "lib" / jar).symlink_to(JARS / jar)
        if tls:
            (self.directory / "broker.p12").write_bytes(_key_store(tls, b"key-store"))

    def _launch(self):
        self._spawn(
            self._java,
            *("-Xmx1g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"),
            f"-Dactivemq.home={ACTIVEMQ_HOME}",
            f"-Dactivemq.base={self.directory}",
            f"-Dactivemq.conf={self.directory}",
            f"-Dactivemq.data={self.data}",
            *("-jar", ACTIVEMQ_HOME / "bin/activemq.jar", "start", f"xbean:file:{self._config}"),
            ECOGRID_PUBLISHER_PASSWORD=PUBLISHER.password,
            ECOGRID_PARTY_PASSWORD=PARTY.password,
            ECOGRID_KEYSTORE_PASSWORD="key-store",
        )

    def _is_ready(self):
        return port_is_open(self._last_port)


class RabbitMq(Broker):
    retains = False

    def __init__(self, directory, tls=None):
        super().__init__(directory)
        # The one on the PATH is a wrapper that serves only root and the system's own node.
        self._program = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
        require("rabbitmq-server", self._program.exists())
        self._mapper_port, self._node_port, tls_port = free_port(), free_port(), free_port()
        self.url = f"stomp://127.0.0.1:{self.port}"
        self.tls_url = f"stomp+ssl://127.0.0.1:{tls_port}"
        definitions = json.loads(shipped_config("rabbitmq/definitions.json", {}))
        for user, access in zip(definitions["users"], (PUBLISHER, PARTY), strict=True):
            digest = hashlib.sha256(b"salt" + access.password.encode()).digest()
            user["password_hash"] = base64.b64encode(b"salt" + digest).decode()
        self._write("definitions.json", json.dumps(definitions))
        self._write("enabled_plugins", shipped_config("rabbitmq/enabled_plugins", {}))
        fill = {
            "/etc/rabbitmq": self.directory,
            "0.0.0.0:61613": f"127.0.0.1:{self.port}",
            "0.0.0.0:61614": f"127.0.0.1:{tls_port}",
        }
        self._write("rabbitmq.conf", shipped_config("rabbitmq/rabbitmq.conf", fill, tls))

    def _launch(self):
        # Erlang would otherwise leave a port mapper running for good, on every interface.
        self._spawn(require_program("epmd"), "-address", "127.0.0.1", "-port", self._mapper_port)
        self._await(lambda: port_is_open(self._mapper_port))
        self._spawn(
            self._program,
            HOME=self.directory,
            ERL_EPMD_PORT=self._mapper_port,
            ERL_EPMD_ADDRESS="127.0.0.1",
            RABBITMQ_NODENAME=f"ecogrid{self.port}@localhost",
            RABBITMQ_DIST_PORT=self._node_port,
            RABBITMQ_CONF_ENV_FILE=self.directory / "absent",
            RABBITMQ_ADVANCED_CONFIG_FILE=self.directory / "absent.config",
            RABBITMQ_CONFIG_FILE=self.directory / "rabbitmq.conf",
            RABBITMQ_ENABLED_PLUGINS_FILE=self.directory / "enabled_plugins",
            RABBITMQ_MNESIA_BASE=self.data,
            RABBITMQ_LOG_BASE=self.data,
            RABBITMQ_LOGS="-",
            RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=(
                "+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false "
                "-kernel inet_dist_use_interface {127,0,0,1}"
            ),
        )

    def _is_ready(self):
        return "Server startup complete" in self.log.read_text()


def _key_store(tls, password):
    key = serialization.load_pem_private_key(tls.key_file.read_bytes(), None)
    certificate = x509.load_pem_x509_certificate(tls.cert_file.read_bytes())
    encryption = serialization.BestAvailableEncryption(password)
    return pkcs12.serialize_key_and_certificates(b"broker", key, certificate, None, encryption)
