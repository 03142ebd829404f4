"""The options of every command that listens to a market, and the `Subscriber` that they make."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from ecogrid.client.subscriber import Subscriber
from ecogrid.errors import InputError
from ecogrid.model.streams import DEFAULT_TOPIC_PREFIX
from ecogrid.wire.trust import Trust

PASSWORD_VARIABLE = "ECOGRID_PASSWORD"
DEFAULT_TIMEOUT = 15.0
_PANEL = "Connection"
_BEFORE_A_URL = re.compile(r"=(?=failover:|[a-z+]+://)", re.IGNORECASE)

BrokerOption = Annotated[
    str,
    typer.Option(
        "--broker", metavar="URL", help="The market's broker, such as mqtt://127.0.0.1:1883."
    ),
]
TrustOption = Annotated[
    Path,
    typer.Option("--trust", metavar="PEM", help="The market's trust.pem: whose signatures count."),
]
CrlOption = Annotated[
    Path | None, typer.Option("--crl", metavar="FILE", help="A list of revoked signers.")
]
LegacyOption = Annotated[
    bool, typer.Option("--legacy", help="Also accept SHA-1 and announcements without a sequence.")
]
MarketOption = Annotated[
    str | None,
    typer.Option("--market", metavar="ID", help="Accept only this market, not the first heard."),
]
PartyOption = Annotated[
    str | None,
    typer.Option(
        "--party", metavar="NAME", help="Take this party's announcements, not the whole market's."
    ),
]
StateDirOption = Annotated[
    Path | None,
    typer.Option(
        "--state-dir", metavar="DIR", help="Remember what was verified, against a rollback."
    ),
]
UsernameOption = Annotated[
    str | None,
    typer.Option(
        "--username", metavar="NAME", help="The login at the broker.", rich_help_panel=_PANEL
    ),
]
PasswordFileOption = Annotated[
    Path | None,
    typer.Option(
        "--password-file",
        metavar="FILE",
        help=f"Holds the login's password. The default is ${PASSWORD_VARIABLE}.",
        rich_help_panel=_PANEL,
    ),
]
CaFileOption = Annotated[
    Path | None,
    typer.Option(
        "--ca-file",
        metavar="PEM",
        help="The CA of the broker's TLS certificate. The default is the system's.",
        rich_help_panel=_PANEL,
    ),
]
CertFileOption = Annotated[
    Path | None,
    typer.Option(
        "--cert-file", metavar="PEM", help="A TLS client certificate.", rich_help_panel=_PANEL
    ),
]
KeyFileOption = Annotated[
    Path | None,
    typer.Option(
        "--key-file", metavar="PEM", help="The client certificate's key.", rich_help_panel=_PANEL
    ),
]
MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="ANNOUNCED=URL",
        help="Dial URL where a stream announces another. May be repeated.",
        rich_help_panel=_PANEL,
    ),
]
TopicPrefixOption = Annotated[
    str,
    typer.Option(
        "--topic-prefix", help="What the market's topics start with.", rich_help_panel=_PANEL
    ),
]
TimeoutOption = Annotated[
    float,
    typer.Option(
        "--timeout",
        metavar="SECONDS",
        help="How long to wait for membership at the start.",
        rich_help_panel=_PANEL,
    ),
]


def open_subscriber(
    broker: str,
    trust: Path,
    households: Iterable[int] | None,
    *,
    crl: Path | None = None,
    legacy: bool = False,
    market: str | None = None,
    party: str | None = None,
    state_dir: Path | None = None,
    username: str | None = None,
    password_file: Path | None = None,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
    maps: Sequence[str] | None = None,
    topic_prefix: str = DEFAULT_TOPIC_PREFIX,
    timeout: float = DEFAULT_TIMEOUT,
) -> Subscriber:
    """A subscriber that has yet to be started, with `with`."""
    return Subscriber(
        broker,
        Trust.from_file(trust, crl=crl),
        households,
        username=username,
        password=read_password(username, password_file),
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
        url_map=dict(map(_mapping, maps or ())),
        state_dir=state_dir,
        market=market,
        party=party,
        topic_prefix=topic_prefix,
        legacy=legacy,
        timeout=timeout,
    )


def read_password(username: str | None, file: Path | None) -> str | None:
    """Never an option of its own, which anybody could read in the list of processes."""
    if file is None:
        return os.environ.get(PASSWORD_VARIABLE) or None if username else None
    if not username:
        raise InputError("--password-file needs --username.")
    try:
        return file.read_text("utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"Cannot read the password file {file}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"The password file {file} is not text. Save it as UTF-8.") from None


def _mapping(text: str) -> tuple[str, str]:
    """Either URL may have options with "=" in them, so the split is before the second's scheme."""
    split = _BEFORE_A_URL.search(text)
    if split is None or split.start() == 0:
        raise InputError(
            "--map takes ANNOUNCED=URL, as in tcp://broker:61616=stomp://broker:61613."
        )
    return text[: split.start()], text[split.end() :]
