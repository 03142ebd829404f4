"""The home's own broker. It speaks MQTT 5, as Home Assistant needs, so messages can expire."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError, RefusedError
from ecogrid.transport.tls import TlsSocket, client_context, refusal
from ecogrid.transport.urls import Endpoint, parse_broker_url

_KEEP_ALIVE_SECONDS = 15
_ANSWER_SECONDS = 10

_log = logging.getLogger(__name__)


class HomeBroker:
    """One thread drives it. Each connection starts afresh, so no old message is sent again."""

    def __init__(self, url: str, access: Access) -> None:
        self.address = _address(url)
        if not self.address.tls and (access.ca_file or access.cert_file):
            raise InputError("TLS files were given for Home Assistant's broker. Write mqtts://.")
        if self.address.username and not access.username:
            access = replace(access, username=self.address.username, password=self.address.password)
        self._access = access
        self._tls = client_context(access) if self.address.tls else None
        self._client: Client | None = None
        self._unanswered: dict[int, str] = {}
        self._denied: set[str] = set()

    @property
    def connected(self) -> bool:
        return self._client is not None

    def connect(self, client_id: str, will_topic: str, will: str) -> None:
        """Raises `RefusedError` for what looks like a mistake, and `BrokerError` for an outage."""
        client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, reconnect_on_failure=False
        )
        client.username_pw_set(self._access.username, self._access.password)
        client.will_set(will_topic, will, qos=1, retain=True)
        if self._tls:
            client.tls_set_context(self._tls)
        answers: list[ReasonCode] = []
        client.on_connect = lambda _c, _u, _flags, code, _p: answers.append(code)
        client.on_publish = lambda _c, _u, number, code, _p: self._answered(number, code)
        self._client, self._unanswered = client, {}
        try:
            client.connect(self.address.host, self.address.port, _KEEP_ALIVE_SECONDS)
            link, deadline = client.socket(), time.monotonic() + _ANSWER_SECONDS
            while not (answers or client.loop(0.5)) and time.monotonic() < deadline:
                pass
            if isinstance(link, TlsSocket) and link.failure:
                raise link.failure
        except OSError as error:
            if objection := refusal(error):
                raise self._failed(objection, RefusedError) from None
            cause = (error.strerror or "timed out").lower()
            raise self._failed(f"cannot be reached ({cause}).") from None
        if not answers:
            raise self._failed("did not answer. If that lasts, check the URL's scheme and port.")
        if answers[0] in ("Not authorized", "Bad user name or password"):
            mend = "Check --home-assistant-username and --home-assistant-password-file."
            raise self._failed(f"refused the login. {mend}", RefusedError)
        if answers[0] == "Unsupported protocol version":
            mend = "Name the home's own broker, and not the market's."
            raise self._failed(f"does not speak MQTT 5. {mend}", RefusedError)
        if answers[0].is_failure:
            raise self._failed(f"turned the connection down ({str(answers[0]).lower()}).")

    def retain(self, topic: str, payload: str, seconds: int | None = None) -> None:
        """Have the broker keep a message, for ever or for `seconds`."""
        assert self._client
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        if seconds is not None:
            properties.MessageExpiryInterval = seconds
        sent = self._client.publish(topic, payload, qos=1, retain=True, properties=properties)
        self._unanswered[sent.mid] = topic

    def exchange(self, seconds: float) -> None:
        """Read and write for that long."""
        assert self._client
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            if self._client.loop(left):
                raise self._failed("closed the connection, or stopped answering.")

    def close(self) -> None:
        """Leave, and have the broker send the last will."""
        client, self._client = self._client, None
        if client is not None and (link := client.socket()) is not None:
            with suppress(OSError):
                client.disconnect(
                    ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message")
                )
            link.close()

    def _failed(self, what: str, kind: type[BrokerError] = BrokerError) -> BrokerError:
        self.close()
        return kind(f"Home Assistant's broker at {self.address} {what}")

    def _answered(self, number: int, code: ReasonCode) -> None:
        topic = self._unanswered.pop(number, "")
        if not code.is_failure:
            self._denied.discard(topic)
        elif topic not in self._denied:
            self._denied.add(topic)
            _log.warning(
                "Home Assistant's broker refused a message on %s (%s). Let this login write there.",
                topic,
                str(code).lower(),
            )


def _address(url: str) -> Endpoint:
    with suppress(InputError):
        address, *others = parse_broker_url(url).urls
        if address.protocol == "mqtt" and not others:
            return address
    raise InputError(
        "--home-assistant takes one URL, mqtt://HOST[:PORT] or mqtts://HOST[:PORT]: "
        "that of the broker which Home Assistant uses, not its web address."
    )
