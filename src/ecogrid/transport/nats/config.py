"""The embedded broker's settings, and nats-server's configuration for them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import bcrypt

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.topics import check_pattern
from ecogrid.transport.urls import is_loopback

_MOST_PAYLOAD_BYTES = 2**28 - 1  # as much as MQTT carries
_ANONYMOUS = "(anonymous)"
_BCRYPT = re.compile(r"\$2[abxy]\$\d\d\$[./A-Za-z0-9]{53}")
_PLAIN = re.compile(rb"[\w ./:*>-]")
# A subscription at QoS 1 is fed through a subject under this one.
_DELIVERY = "$MQTT.sub.>"


@dataclass(frozen=True)
class Login:
    """A party that may only subscribe: to `subscribe` (None for all), and never to `deny`.

    Both hold dotted topics, in which `*` stands for one word and a last `>` for the rest.
    """

    username: str
    password_hash: str = field(repr=False)
    subscribe: tuple[str, ...] | None = None
    deny: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.username or not self.username.isprintable():
            raise InputError(f"{self.username!r} cannot be a user name: use printable text.")
        # nats-server would take anything else for the password itself.
        if not _BCRYPT.fullmatch(self.password_hash):
            raise InputError(f"The password of {self.username} must be given as a bcrypt hash.")
        for pattern in (*(self.subscribe or ()), *self.deny):
            check_pattern(pattern)

    def restricts(self, former: "Login") -> bool:
        """Whether it has a new denial, or a list of what it may read where `former` had none."""
        listed = self.subscribe is not None and former.subscribe is None
        return listed or not set(self.deny) <= set(former.deny)


@dataclass(frozen=True)
class ServerTls:
    """With `client_ca_file`, a client needs a certificate from that CA as well as its login."""

    cert_file: Path
    key_file: Path
    client_ca_file: Path | None = None


class NatsConfig:
    """All of the configuration but the parties' logins, which change while the broker runs."""

    def __init__(
        self,
        store: Path,
        host: str,
        port: int,
        publisher: Access,
        tls: ServerTls | None,
        anonymous: bool = True,
    ) -> None:
        if not publisher.username or not publisher.password:
            raise InputError("The embedded broker needs a user name and password for publishing.")
        self._store, self._host, self._port, self._tls = store, host, port, tls
        self._publisher = publisher.username
        self._anonymous = anonymous and is_loopback(host)
        # The password is generated, so a low cost loses nothing. bcrypt reads only 72 bytes.
        secret = publisher.password.encode()[:72]
        self._publisher_hash = bcrypt.hashpw(secret, bcrypt.gensalt(4)).decode()

    def render(self, logins: Sequence[Login], *, held: bool = False) -> str:
        """While it is `held`, the server cannot make its streams, and so takes no MQTT client."""
        self._check_names(logins)
        rights = 'publish: {allow: [">"]}'
        users = [_user(self._publisher, self._publisher_hash, rights, ("MQTT", "STANDARD"))]
        users += [
            _user(each.username, each.password_hash, _read_only(each.subscribe, each.deny))
            for each in logins
        ]
        listener = [f"host: {_quote(self._host)}", f"port: {self._port}", *self._tls_lines()]
        if self._anonymous:
            users.append(_user(_ANONYMOUS, "", _read_only(None, ())))
            listener.append(f"no_auth_user: {_quote(_ANONYMOUS)}")
        return _TEMPLATE.format(
            payload=_MOST_PAYLOAD_BYTES,
            disk="0" if held else "1GB",
            store=_quote(str(self._store)),
            listener="\n  ".join(listener),
            users="\n    ".join(users),
        )

    def _check_names(self, logins: Sequence[Login]) -> None:
        taken = {self._publisher, _ANONYMOUS}
        for login in logins:
            if login.username in taken:
                raise InputError(f"The user name {login.username} is taken. Choose another.")
            taken.add(login.username)

    def _tls_lines(self) -> list[str]:
        if self._tls is None:
            return []
        files = {
            "cert_file": self._tls.cert_file,
            "key_file": self._tls.key_file,
            "ca_file": self._tls.client_ca_file,
        }
        lines = [
            f"  {name}: {_quote(str(Path(path).absolute()))}"
            for name, path in files.items()
            if path
        ]
        verify = "true" if self._tls.client_ca_file else "false"
        return ["tls {", *lines, f"  verify: {verify}", "  timeout: 20", "}"]


_TEMPLATE = """\
# Written by ecogrid at every start. Changes made here are lost.
server_name: ecogrid
logtime: false
# NATS's own protocol, in which only the publisher may log in.
listen: "127.0.0.1:-1"
max_payload: {payload}
max_pending: 512MB
# It covers a whole message, and the largest takes 36 minutes at 1 Mbit/s.
write_deadline: "1h"
jetstream {{
  store_dir: {store}
  max_file_store: {disk}
  max_buffered_size: 1GB
  # Each subscription at QoS 1 takes a consumer, and the default is 1,000.
  limits {{ default_max_consumers: 1000000 }}
}}
mqtt {{
  {listener}
  # A session has 65,535 of these to share among its subscriptions at QoS 1.
  max_ack_pending: 32
  consumer_memory_storage: true
  # Past this, a large retained message would silently not be replayed.
  js_api_timeout: "60s"
  authorization {{ timeout: 30 }}
}}
authorization {{
  timeout: 30
  users: [
    {users}
  ]
}}
"""


def _user(
    name: str, password_hash: str, permissions: str, protocols: Sequence[str] = ("MQTT",)
) -> str:
    return (
        f"{{user: {_quote(name)}, password: {_quote(password_hash)}, "
        f"allowed_connection_types: {_list(protocols)}, permissions: {{{permissions}}}}}"
    )


def _read_only(allow: Sequence[str] | None, deny: Sequence[str]) -> str:
    rules = [f"deny: {_list([*deny, '$JS.>', '$SYS.>', '_INBOX.>'])}"]
    if allow is not None:
        # MQTT's `a/#` also covers `a` itself.
        parents = [each.removesuffix(".>") for each in allow if each.endswith(".>")]
        rules.append(f"allow: {_list([*allow, *parents, _DELIVERY])}")
    return f'publish: {{deny: [">"]}}, subscribe: {{{", ".join(rules)}}}'


def _list(texts: Iterable[str]) -> str:
    return f"[{', '.join(map(_quote, texts))}]"


def _quote(text: str) -> str:
    """A string in which nothing can end the string, start a comment or name a variable."""
    encoded = text.encode(errors="surrogateescape")
    escaped = (chr(byte) if _PLAIN.match(bytes([byte])) else f"\\x{byte:02x}" for byte in encoded)
    return f'"{"".join(escaped)}"'
