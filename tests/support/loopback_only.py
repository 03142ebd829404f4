"""For a peer whose defaults reach for the network. It runs in the peer's own Python."""

import sys

_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def keep_to_loopback():
    """From now on, the process fails whatever would look up, bind or dial another host."""

    def check(event, arguments):
        if event in ("socket.getaddrinfo", "socket.gethostbyname"):
            host = arguments[0]
        elif event in ("socket.bind", "socket.connect", "socket.sendto"):
            host = arguments[1][0] if isinstance(arguments[1], tuple) else "localhost"
        else:
            return
        if host not in _LOOPBACK:
            print(f"Beyond loopback: {event} {host}", file=sys.stderr, flush=True)
            raise PermissionError(f"{host} is beyond loopback")

    sys.addaudithook(check)
