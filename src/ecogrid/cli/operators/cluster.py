"""`cluster-node`: one of the three nodes of a NATS cluster."""

from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli.logs import JsonLogsOption, start_logging
from ecogrid.cli.signals import stop_requests


def cluster_node(
    config: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="A copy of docker/nats/cluster.conf.")
    ],
    json_logs: JsonLogsOption = False,
) -> None:
    """Run one node of a NATS cluster whose retained messages survive the loss of any other."""
    stop = stop_requests()
    from ecogrid.transport.nats.cluster_node import run_node

    start_logging(json_logs)
    run_node(config, stop)
