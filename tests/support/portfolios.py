"""A small market with portfolios, and what a plain MQTT client hears of it."""

import queue
import re
from contextlib import contextmanager

import paho.mqtt.client as mqtt

from ecogrid.wire.compression import inflate

# No sequence, time or signature holds one of these by chance, within quotes or without.
OURS, THEIRS, NOBODYS = (1900000011, 1900000022), (1900000033, 1900000044), 1900000055
EVERYONE = {*OURS, *THEIRS, NOBODYS}


def populate(market):
    """Ours are on `spot`, theirs on `secret`, and `peak` and `later` are empty."""
    for name, price in (("spot", 100), ("peak", 900), ("secret", 500), ("later", 1)):
        market.streams.add(name, flat=price)
    market.assign(OURS, "spot")
    market.assign([*THEIRS, NOBODYS], "secret")
    return market


def households_in(*payloads):
    text = b" ".join(inflate(payload) for payload in payloads if payload)
    return {number for number in EVERYONE if re.search(rb"(?<!\d)%d(?!\d)" % number, text)}


@contextmanager
def tapped(port, login, filters, qos=0, session=None):
    """A list that fills with each topic and payload heard, once the filters have been answered.

    With a `session`, the broker keeps its subscriptions. It connects again when it is cut off.
    """
    heard, connects, answers = [], queue.Queue(), queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, session, clean_session=not session)
    if login:
        client.username_pw_set(*login)
    client.on_connect = lambda _client, _data, _flags, code, _more: connects.put(code)
    client.on_message = lambda _client, _data, got: heard.append((got.topic, got.payload))
    client.on_subscribe = lambda _client, _data, _id, codes, _more: answers.put(codes)
    client.on_disconnect = lambda *_: [waiting.put(None) for waiting in (connects, answers)]
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        if (code := connects.get(timeout=60)) is None or code.is_failure:
            raise PermissionError(str(code))
        for each in filters:
            client.subscribe(each, qos)
            if answers.get(timeout=60) is None:
                raise ConnectionResetError
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()
