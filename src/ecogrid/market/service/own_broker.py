"""The embedded broker as a market runs it: its address, its certificate and who may log in."""

import logging
from urllib.parse import urlsplit

from cryptography import x509

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.errors import ServiceError
from ecogrid.market.keys import read_certificates
from ecogrid.market.parties import PUBLISHER, Role, Roll
from ecogrid.market.settings import BrokerLogin, is_loopback
from ecogrid.model.streams import (
    PriceKind,
    Update,
    json_topic,
    membership_topic,
    parties_topic,
    party_topic,
)
from ecogrid.transport.nats.embedded import EmbeddedBroker, Login, ServerTls
from ecogrid.transport.topics import confirmation_topic

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}

_log = logging.getLogger(__name__)


def local_address(listen: str, port: int) -> str:
    """`HOST:PORT` at which this machine reaches its own listener."""
    host = _LOOPBACK_OF.get(listen, listen)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def publisher_login(context: Context) -> BrokerLogin:
    """How the publisher reaches the market's own broker, embedded or not."""
    broker, tls = context.settings.broker, context.settings.tls
    if not broker.embedded:
        return broker
    own_ca = tls.ca_file if broker.tls and tls.ca_file.exists() else None
    return broker.model_copy(
        update={
            "dial": broker.dial or _own_url(context),
            "username": PUBLISHER,
            "password_env": None,
            "password_file": context.directory.broker_password,
            "ca_file": broker.ca_file or own_ca,
        }
    )


def embedded_broker(context: Context, roll: Roll) -> EmbeddedBroker:
    broker, tls = context.settings.broker, context.settings.tls
    if broker.tls and tls.broker_client_ca_file and not broker.cert_file:
        raise ServiceError(
            "With broker_client_ca_file, the publisher needs a client certificate too. Issue one "
            "with `ecogrid keys client market`, and set cert_file and key_file under [broker]."
        )
    if not is_loopback(broker.listen) and is_loopback(urlsplit(broker.url).hostname or ""):
        _log.warning(
            "The broker is announced as %s, which other machines cannot reach. Set url under "
            "[broker] in ecogrid.toml.",
            broker.url,
        )
    server_tls = ServerTls(tls.cert_file, tls.key_file, tls.broker_client_ca_file)
    return EmbeddedBroker(
        context.directory.broker,
        host=broker.listen,
        port=broker.port,
        publisher=publisher_login(context).access(),
        logins=broker_logins(context, roll),
        tls=server_tls if broker.tls else None,
        anonymous=broker.anonymous,
    )


def broker_logins(context: Context, roll: Roll) -> list[Login]:
    """A party with a portfolio, and any household's, may not read the whole market's announcements.

    Where a client with no login may, so may a household. Of the parties' own topics those read
    their own, any other optimizer none, and an operator all.
    """
    prefix, broker = context.settings.market.topic_prefix, context.settings.broker
    whole = *(membership_topic(update, prefix) for update in Update), confirmation_topic(prefix)
    open_to_all = broker.anonymous and is_loopback(broker.listen)
    shared, logins = shared_topics(context), []
    for party in roll.by_name.values():
        login = party.name, party.password_hash
        if party.role is Role.HOUSEHOLD or party.portfolio is not None:
            denied = () if open_to_all and party.role is Role.HOUSEHOLD else whole
            # The broker's denials have no exceptions, so all that it may read must be listed.
            logins.append(Login(*login, (*shared, f"{party_topic(party.name, prefix)}.>"), denied))
        elif party.role is Role.OPTIMIZER:
            logins.append(Login(*login, deny=(f"{parties_topic(prefix)}.>",)))
        else:
            logins.append(Login(*login))
    return logins


def shared_topics(context: Context) -> tuple[str, ...]:
    """All under the market's prefix, and the price topics that the operator has put elsewhere."""
    prefix = f"{context.settings.market.topic_prefix}."
    with context.store.read() as db:
        streams = Catalogue(db, context.settings)
    topics = [stream.announced.topic(kind) for stream in streams for kind in PriceKind]
    elsewhere = [topic for topic in topics if not topic.startswith(prefix)]
    return f"{prefix}>", *elsewhere, *map(json_topic, elsewhere)


def _own_url(context: Context) -> str:
    """Where the broker listens, unless its certificate is only for the name that is announced."""
    broker = context.settings.broker
    address = local_address(broker.listen, broker.port)
    if not broker.tls:
        return f"mqtt://{address}"
    names = {
        str(name.value)
        for extension in read_certificates(context.settings.tls.cert_file)[0].extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value
    }
    named = _LOOPBACK_OF.get(broker.listen, broker.listen) in names
    return f"mqtts://{address}" if named else broker.url
