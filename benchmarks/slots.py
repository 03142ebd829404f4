"""One slot's prices: to 2,000 MQTT clients, and for 200 streams."""

import argparse
import multiprocessing
import resource
import selectors
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import paho.mqtt.client as mqtt

from benchmarks.report import print_table, verdict
from ecogrid.market import archive
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import ceil_time, floor_time
from support.environment import wait_until
from support.markets import HOUR, Serve, create_market, series

SLOTS = {"slot_seconds": 6, "lead_seconds": 3}
OURS, BARE = "ecogrideu/spot/rtm", "bare/spot/rtm"


def new_client():
    return mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)


def listen(port, count, pipe):
    """Run `count` paho clients, and report each message once the last of them has it."""
    heard, selector, subscribed = Counter(), selectors.DefaultSelector(), []

    def on_message(_client, _data, message):
        key = message.topic, message.payload
        heard[key] += not message.retain
        if heard[key] == count:
            pipe.send((*key, time.time()))

    def on_subscribe(_client, _data, _id, codes, _properties):
        assert codes == [1, 1], f"The broker answered client {len(subscribed) + 1} with {codes}."
        subscribed.append(codes)

    def serve_sockets():
        for key, _ in selector.select(1):
            key.data.loop_read()
            key.data.loop_write()

    for number in range(count):
        client = new_client()
        client.on_message, client.on_subscribe = on_message, on_subscribe
        client.connect("127.0.0.1", port, keepalive=3600)
        client.subscribe([(OURS, 1), (BARE, 1)])
        selector.register(client.socket(), selectors.EVENT_READ, client)
        while len(subscribed) <= number:
            serve_sockets()
    pipe.send("ready")
    while True:
        serve_sockets()


def next_report(pipe, wanted):
    while pipe.poll(120):
        if wanted(report := pipe.recv()):
            return report
    raise TimeoutError("Not every client got the message.")


def fan_out(directory, clients, rounds):
    """Seconds until the last client has it: from the due time, and from a bare `publish` call."""
    with create_market(directory, market=SLOTS) as market:
        market.streams.add("spot", flat=500)
        settings, port = market.settings.market, market.settings.broker.port
        pipe, far_end = multiprocessing.Pipe()
        crowd = multiprocessing.get_context("spawn").Process(
            target=listen, args=(port, clients, far_end), daemon=True
        )
        with Serve(directory):
            crowd.start()
            access, bare = publisher_login(market.context).access(), new_client()
            bare.username_pw_set(access.username, access.password)
            bare.connect("127.0.0.1", port)
            bare.loop_start()
            assert pipe.poll(600), "The clients did not connect."
            pipe.recv()
            next_report(pipe, lambda report: report[2] > time.time() - 1)
            ours, theirs = [], []
            for _ in range(rounds):
                slot = ceil_time(market.clock.now() + settings.lead, settings.slot)
                due = (slot - settings.lead).timestamp()
                _, payload, arrived = next_report(pipe, lambda report, t=due: report[2] > t)
                ours.append(arrived - due)
                # Midway between two of ours, so that neither waits behind the other.
                time.sleep(max(0, slot.timestamp() + 0.2 - time.time()))
                began = time.time()
                bare.publish(BARE, payload, qos=1, retain=True)
                theirs.append(next_report(pipe, lambda report: report[0] == BARE)[2] - began)
            bare.loop_stop()
            crowd.terminate()
    return statistics.median(ours), statistics.median(theirs)


def many_streams(directory, streams, rounds):
    """For `rtm` and `hourly`, the longest from a due time until the broker had given all back."""
    with create_market(directory, market=SLOTS) as market:
        settings, today = market.settings.market, floor_time(market.clock.now(), HOUR) - 24 * HOUR
        for number in range(streams):
            market.streams.add(f"s{number}")
            market.prices.put(f"s{number}", series(today, HOUR / 4, *range(number, number + 288)))

        def lags(kind, offset):
            dues = [first + n * settings.slot - offset for n in range(rounds)]
            with market.context.store.read() as db:
                recent = archive.recent(db, [kind], streams * (rounds + 4))
            found = [
                message.delivered - due
                for due in dues
                for message in recent
                if message.delivered and due <= message.issued < due + settings.slot
            ]
            return len(found) == streams * rounds and max(found).total_seconds()

        with Serve(directory):
            first = ceil_time(market.clock.now(), settings.slot) + settings.slot
            end = first + (rounds - 0.5) * settings.slot
            time.sleep((end - market.clock.now()).total_seconds())
            offsets = {PriceKind.RTM: settings.lead, PriceKind.HOURLY: 0 * settings.lead}
            return {k: wait_until(lambda k=k: lags(k, offsets[k]), f"every {k}") for k in offsets}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    clients, streams, rounds = (50, 10, 2) if parser.parse_args().quick else (2000, 200, 11)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        print(f"{clients:,} clients", file=sys.stderr)
        ours, bare = fan_out(Path(folder, "clients"), clients, rounds)
        print(f"{streams} streams", file=sys.stderr)
        lags = many_streams(Path(folder, "streams"), streams, rounds // 2)
    print(
        "## One slot, to many clients and for many streams\n\n"
        "`ecogrid serve` with its embedded broker. The clients are paho's, at QoS 1, in one other "
        "process. Our time runs from the instant that the `rtm` is due, so it includes signing and "
        "storing. The bare publish sends the same bytes, retained, to the same clients. Both are "
        f"medians of {rounds} slots. The streams' figures are the worst of {rounds // 2} slots, "
        "until the broker had given the last message back."
    )
    result = f"{ours * 1000:.0f} ms; bare paho {bare * 1000:.0f} ms; {ours / bare:.2f}x"
    print_table(
        ("Measure", "Result", "Target", ""),
        [
            (f"`rtm` to {clients:,} clients", result, "at most 1.2x", verdict(ours <= 1.2 * bare)),
            *(
                (
                    f"`{kind}` for {streams} streams",
                    f"{lag:.2f} s",
                    "at most 2 s",
                    verdict(lag <= 2),
                )
                for kind, lag in lags.items()
            ),
        ],
    )


if __name__ == "__main__":
    main()
