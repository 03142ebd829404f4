"""Three nats-servers on loopback, configured by docker/nats/cluster.conf."""

from contextlib import ExitStack

from ecogrid.transport.nats.cluster_node import REPLICAS
from ecogrid.transport.nats.jetstream import RETAINED, ask_jetstream
from ecogrid.transport.nats.program import find_nats_server
from support.brokers import PARTY, PUBLISHER, Broker, shipped_config
from support.environment import free_port, wait_until
from support.markets import ECOGRID

_ROUTE_PASSWORD = "route-secret"


class NatsNode(Broker):
    def __init__(self, directory, number, route_ports, command):
        super().__init__(directory)
        self._command = command
        self.name = f"nats-{number}"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._nats_port = free_port()
        self._routes = {
            f"NATS_ROUTE_{each}": f"nats://route:{_ROUTE_PASSWORD}@127.0.0.1:{port}"
            for each, port in route_ports.items()
        }
        fill = {
            "127.0.0.1:4222": f"127.0.0.1:{self._nats_port}",
            "0.0.0.0:6222": f"127.0.0.1:{route_ports[number]}",
            "0.0.0.0:1883": f"127.0.0.1:{self.port}",
            '"/data"': f'"{self.data}"',
        }
        self._config = self._write("cluster.conf", shipped_config("nats/cluster.conf", fill))

    def ask_jetstream(self, request):
        """The answer of JetStream's API, or an empty one while it has no leader to give any."""
        answer = ask_jetstream(self._nats_port, PUBLISHER, request)
        return {} if "error" in answer else answer

    def _launch(self):
        self._spawn(
            *self._command,
            self._config,
            KEEPER_PASSWORD="unused",
            NATS_NAME=self.name,
            PUBLISHER_PASSWORD=PUBLISHER.password,
            PARTY_PASSWORD=PARTY.password,
            ROUTE_PASSWORD=_ROUTE_PASSWORD,
            **self._routes,
        )


class NatsCluster(ExitStack):
    """`url` names all three `nodes`, each of which is a `Broker`.

    They run under `ecogrid cluster-node`, or else `bare`.
    """

    publisher = PUBLISHER
    party = PARTY

    def __init__(self, directory, bare=False):
        super().__init__()
        self._bare = bare
        command = (find_nats_server(), "-c") if bare else (*ECOGRID, "cluster-node")
        ports = {number: free_port() for number in (1, 2, 3)}
        self.nodes = [NatsNode(directory / f"nats-{n}", n, ports, command) for n in ports]
        self.url = ",".join(node.url for node in self.nodes)

    def __enter__(self):
        for node in self.nodes:
            self.callback(node.kill)
        try:
            for node in self.nodes:
                node.start()
            self.wait_whole()
        except BaseException:
            self.close()
            raise
        return self

    def wait_whole(self):
        """Wait until everything has three current replicas, so that any node may be lost."""

        def is_whole():
            answers = [node.ask_jetstream("STREAM.LIST") for node in self.nodes]
            if not all(answers) or answers[0].get("missing"):
                return False
            replicated = answers[0]["streams"] or []
            if replicated and not self._bare:
                listed = self.nodes[0].ask_jetstream(f"CONSUMER.LIST.{RETAINED}")
                if not listed or listed.get("missing"):
                    return False
                replicated += listed["consumers"]
            return all(
                group.get("leader")
                and [each["current"] for each in group.get("replicas", ())].count(True)
                == REPLICAS - 1
                for group in (each.get("cluster", {}) for each in replicated)
            )

        wait_until(is_whole, "the cluster to be whole", timeout=120)
