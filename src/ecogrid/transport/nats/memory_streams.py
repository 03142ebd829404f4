"""Has nats-server keep MQTT messages and sessions in memory.

Left alone it keeps them in files, whose records end at 32 MiB: the announcement of a few million
households would be passed on and not retained. No setting changes that, but it uses the streams
that it finds when its first MQTT client comes.
"""

import logging
from collections.abc import Callable

from ecogrid.transport.access import Access
from ecogrid.transport.nats.jetstream import RETAINED, ask_jetstream

log = logging.getLogger(__name__)

_ATTEMPTS = 10
_STREAMS: dict[str, dict[str, object]] = {
    RETAINED: {"subjects": ["$MQTT.rmsgs.>"], "max_msgs_per_subject": 1},
    "$MQTT_msgs": {"subjects": ["$MQTT.msgs.>"], "retention": "interest"},
    # In a file, one session that meets a full disk would keep every later client from logging in.
    "$MQTT_sess": {"subjects": ["$MQTT.sess.>"], "max_msgs_per_subject": 1},
}


def create_memory_streams(port: int, access: Access, is_running: Callable[[], bool]) -> None:
    """Failing that, the server still serves smaller messages."""
    for name, rules in _STREAMS.items():
        config = {"name": name, "storage": "memory", **rules}
        answers = (
            ask_jetstream(port, access, f"STREAM.CREATE.{name}", config) for _ in range(_ATTEMPTS)
        )
        answer = next(filter(None, answers), {"error": {"description": "no answer"}})
        if "error" in answer and is_running():
            cause = answer["error"].get("description")
            log.warning("The embedded broker will retain no message above 32 MiB (%s).", cause)
