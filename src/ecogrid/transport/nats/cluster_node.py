"""One node of a NATS cluster, kept fit to outlive the others.

A node learns of retained MQTT messages, even those published through itself, from a JetStream
consumer. nats-server gives that consumer no replica, puts it on any node, and never makes it
again. So the loss of one node can leave another replaying old messages, or none. No setting
changes that, but the API can give the consumer replicas, which is done here.
"""

import logging
import secrets
import threading
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError
from ecogrid.transport.nats.child import TetheredChild
from ecogrid.transport.nats.jetstream import RETAINED, api_port, ask_jetstream
from ecogrid.transport.nats.program import find_nats_server

log = logging.getLogger(__name__)

REPLICAS = 3
_ROUND_SECONDS = 1.0
_STOP_SECONDS = 10.0


def run_node(config: Path, stop: threading.Event) -> None:
    """Run nats-server until `stop` is set. If it ends by itself, raise."""
    if b"$KEEPER_PASSWORD" not in config.read_bytes():
        raise InputError(
            f"{config} has no user `keeper` with the password $KEEPER_PASSWORD. "
            "Start from docker/nats/cluster.conf."
        )
    # nats-server reads a variable as it would its configuration, so this starts with a letter.
    keeper = Access("keeper", f"k{secrets.token_hex(24)}")
    command = [find_nats_server(), "-c", str(config)]
    child = TetheredChild(command, {"KEEPER_PASSWORD": keeper.password or ""})
    ports: list[int] = []
    relay = threading.Thread(target=_relay, args=(child, ports), daemon=True)
    relay.start()
    complaint = None
    while not stop.wait(_ROUND_SECONDS):
        if not relay.is_alive():
            raise BrokerError("nats-server has stopped. Its last lines above say why.")
        if ports:
            previous, complaint = complaint, _replicate_consumers(ports[0], keeper)
            if complaint and complaint != previous:
                log.warning("Retained messages may not survive a node's loss yet: %s.", complaint)
    child.process.terminate()
    relay.join(_STOP_SECONDS)
    child.process.kill()


def _relay(child: TetheredChild, ports: list[int]) -> None:
    for line in child.output():
        log.info("%s", line)
        if not ports and (port := api_port(line)):
            ports.append(port)


def _replicate_consumers(port: int, keeper: Access) -> str | None:
    """Every node's, since a node may be lost before it has seen to its own. Says what failed."""
    listed = ask_jetstream(port, keeper, f"CONSUMER.LIST.{RETAINED}")
    # An error with a code is JetStream's: it has no leader yet, or no MQTT client has come.
    errors = [error for error in [listed.get("error")] if error and "code" not in error]
    for consumer in listed.get("consumers") or ():
        if consumer["config"].get("num_replicas", 0) < REPLICAS:
            config = consumer["config"] | {"num_replicas": REPLICAS}
            update = {"stream_name": RETAINED, "action": "update", "config": config}
            request = f"CONSUMER.CREATE.{RETAINED}.{consumer['name']}"
            if error := ask_jetstream(port, keeper, request, update).get("error"):
                errors.append(error)
    return str(errors[0].get("description")) if errors else None
