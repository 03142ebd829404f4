"""A loopback proxy before an MQTT broker that withholds chosen topics, or is a slow line."""

import socket
import threading
import time
from contextlib import suppress

_PUBLISH = 3


class Sieve:
    """`withheld` is asked about each topic that the broker sends, and may be replaced."""

    def __init__(self, port, *, bytes_a_second=None):
        self.withheld = lambda topic: False
        self.passed = []
        """The topic of each message that it began to pass on."""
        self._port, self._rate = port, bytes_a_second
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.url = f"mqtt://127.0.0.1:{self._sockets[0].getsockname()[1]}"

    def __enter__(self):
        self._spawn(self._accept)
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _spawn(self, job, *ends):
        def run():
            with suppress(OSError, IndexError):
                job(*ends)
            for end in ends:
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

        threading.Thread(target=run, daemon=True).start()

    def _accept(self):
        while True:
            client, broker = self._sockets[0].accept()[0], socket.socket()
            self._sockets += [client, broker]
            broker.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            if broker.connect_ex(("127.0.0.1", self._port)):
                client.close()
            else:
                self._spawn(self._upstream, client, broker)
                self._spawn(self._downstream, broker, client)

    def _upstream(self, client, broker):
        while data := client.recv(65536):
            broker.sendall(data)

    def _downstream(self, broker, client):
        with broker.makefile("rb") as source:
            while head := source.read(1):
                left, shift = 0, 0
                while not shift or head[-1] & 128:
                    head += bytes([source.read(1)[0]])
                    left, shift = left | (head[-1] & 127) << shift, shift + 7
                if head[0] >> 4 == _PUBLISH:
                    topic = source.read(int.from_bytes(length := source.read(2)))
                    head, left = head + length + topic, left - 2 - len(topic)
                    if self.withheld(topic.decode()):
                        source.read(left)
                        continue
                    self.passed.append(topic.decode())
                client.sendall(head)
                while left and (data := source.read(min(left, 16384))):
                    client.sendall(data)
                    left -= len(data)
                    time.sleep(len(data) / self._rate if self._rate else 0)
