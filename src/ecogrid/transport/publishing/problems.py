"""The one sentence in which `RetainedTopics` says what is wrong, the gravest thing first."""

from collections.abc import Sequence

from ecogrid.transport.publishing.delivery import Delivery
from ecogrid.transport.publishing.node_check import NodeCheck
from ecogrid.transport.publishing.send_queue import SendQueue


def find_problem(queues: Sequence[SendQueue], nodes: Sequence[NodeCheck], now: float) -> str | None:
    """The first queue is the main one."""
    main = queues[0]
    if not main.state.connected:
        return main.state.reason
    broker = f"The broker at {main.link.address}"
    deliveries = [each for queue in queues for each in queue.deliveries.values()]
    if rejected := [each for each in deliveries if each.is_rejected]:
        return (
            f"{broker} hangs up on {_name(rejected)}: raise its size limit, "
            "or let this login publish there."
        )
    if lost := [each for each in deliveries if each.is_lost]:
        return (
            f"{broker} does not send back {_name(lost)}: check that this login may publish "
            "and subscribe there, and the broker's size limit."
        )
    if behind := next((node for node in nodes if node.is_behind(now)), None):
        return (
            f"The node at {behind.link.address} gives new subscribers old messages or none: "
            "restart it while the others are up, and run NATS with `ecogrid cluster-node`."
        )
    if contested := next((each for each in deliveries if each.is_contested(now)), None):
        return f"{broker} has another publisher that overwrites {contested.topic}: stop it."
    if any(queue.is_stalled(now) for queue in queues):
        return f"{broker} has stopped acknowledging messages: check its load and its disk."
    return next(
        (queue.state.reason for queue in queues if queue.waiting and queue.state.reason), None
    )


def _name(deliveries: Sequence[Delivery]) -> str:
    first, *others = deliveries
    more = f" and {len(others):,} more" if others else ""
    return f"the message for {first.topic} ({len(first.payload):,} bytes){more}"
