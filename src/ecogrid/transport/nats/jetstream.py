"""Requests to the JetStream API of a nats-server on this machine."""

import json
import re
import secrets
import socket
from collections.abc import Mapping
from typing import Any

from ecogrid.transport.access import Access

RETAINED = "$MQTT_rmsgs"
"""The stream in which nats-server keeps retained MQTT messages."""
_ANSWER_SECONDS = 2.0
_LISTENING = re.compile(r"\[INF\] Listening for client connections on \S+:(\d+)$")


def api_port(line: str) -> int | None:
    """The port for these requests, if this is the line of the server's log that names it."""
    listening = _LISTENING.search(line)
    return int(listening[1]) if listening else None


def ask_jetstream(
    port: int, access: Access, request: str, body: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The answer, which may hold an `error`. It is empty when none comes, as during an election."""
    login = json.dumps({"user": access.username, "pass": access.password, "verbose": False})
    text = json.dumps(body) if body else ""
    inbox = f"_INBOX.{secrets.token_hex(8)}"
    try:
        with socket.create_connection(("127.0.0.1", port), _ANSWER_SECONDS) as server:
            commands = [f"CONNECT {login}", f"SUB {inbox} 1"]
            commands += [f"PUB $JS.API.{request} {inbox} {len(text)}", text, ""]
            server.sendall("\r\n".join(commands).encode())
            with server.makefile("rb") as lines:
                for line in lines:
                    if line.startswith(b"{"):
                        return dict(json.loads(line))
                    if line.startswith(b"-ERR"):
                        words = line[4:].decode(errors="replace").strip("' \r\n")
                        return {"error": {"description": words}}
    except OSError:
        pass
    return {}
