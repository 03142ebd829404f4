"""The polls of 2,000 VENs, against a real `serve` and against openleadr's VTN."""

import argparse
import base64
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from lxml import etree

from benchmarks.lean_http import converse, request
from benchmarks.report import print_table, verdict
from ecogrid.model.times import floor_time
from support.environment import free_port, port_is_open, wait_until
from support.interop import OPENADR, Xml, created_event, element, envelope, registration_request
from support.markets import Serve, create_market, series
from support.openleadr_peer import openleadr_python

VENS, STREAMS, INTERVALS, AT_ONCE, ROUNDS = 2000, 4, 96, 32, 7
TARGET = 2
QUARTER = timedelta(minutes=15)


@dataclass
class Fleet:
    """The VENs of one VTN. Both VTNs get the same bytes, but for the ids that they gave out."""

    port: int
    logins: dict[str, bytes]

    def register(self):
        contents = map(registration_request, self.logins)
        _, replies = self._send("EiRegisterParty", "oadrCreatePartyRegistration", contents)
        self.ids = [element("ei:venID", reply["ei:venID"]) for reply in replies]

    def poll(self, kept_alive=False):
        """Polls a second, and the replies."""
        return self._send("OadrPoll", "oadrPoll", self.ids, kept_alive)

    def take_events(self):
        """Poll, and opt in to what comes. Polls a second, if every poll brought an event."""
        rate, replies = self.poll()
        if {reply.name for reply in replies} != {"oadrDistributeEvent"}:
            return None
        answers = (
            created_event(own, [(name, e.version()[1], "optIn") for name, e in r.events().items()])
            for own, r in zip(self.ids, replies, strict=True)
        )
        self._send("EiEvent", "oadrCreatedEvent", answers)
        return rate

    def quiet_rate(self, kept_alive=False):
        rate, replies = self.poll(kept_alive)
        if (found := {(reply.name, reply.code) for reply in replies}) != {("oadrResponse", 200)}:
            raise SystemExit(f"Polls that should have found nothing got {found}.")
        return rate

    def _send(self, service, name, contents, kept_alive=False):
        requests = [
            request(f"{OPENADR}/{service}", login, envelope(name, each).encode(), "application/xml")
            for login, each in zip(self.logins.values(), contents, strict=True)
        ]
        size = -(-len(requests) // AT_ONCE) if kept_alive else 1
        conversations = [requests[n : n + size] for n in range(0, len(requests), size)]
        began = time.perf_counter()
        answers = converse(self.port, conversations, AT_ONCE)
        rate = len(requests) / (time.perf_counter() - began)
        return rate, [Xml(etree.fromstring(body)[-1][0]) for each in answers for body in each]


def stock(market, vens):
    """The first price lasts for hours, so that no VEN has news while the quiet polls are timed."""
    start = floor_time(market.clock.now(), QUARTER)
    for stream in range(STREAMS):
        market.streams.add(f"s{stream}")
        prices = series(start, 8 * QUARTER, 0)
        prices += series(prices[0].end, QUARTER / 3, *range(1 + stream, INTERVALS + stream))
        market.prices.put(f"s{stream}", prices)
        market.assign(range(1 + stream, 1 + vens, STREAMS), f"s{stream}")
    parties = (market.parties.add(f"ven{n}", household=n) for n in range(1, 1 + vens))
    return {p.username: base64.b64encode(f"{p.username}:{p.password}".encode()) for p in parties}


@contextmanager
def openleadr_vtn():
    port, script = free_port(), Path(__file__).with_name("openleadr_vtn.py")
    command = [openleadr_python(), "-I", script, str(port), str(INTERVALS)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: port_is_open(port), "openleadr's VTN")
            yield port
        finally:
            process.kill()


def row(name, ours, theirs):
    ratio = ours / theirs
    return name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ratio:.1f}", verdict(ratio >= TARGET)


def measure(market, fleets):
    for fleet in fleets:
        print("Registering", file=sys.stderr)
        fleet.register()
    with_events = [fleet.take_events() for fleet in fleets]
    if not all(with_events):
        raise SystemExit("A first poll brought no event.")
    market.assign(VENS + 1, "s0")
    first = [fleet.quiet_rate() for fleet in fleets]
    for name, kept_alive in (("connections kept alive", True), ("a new connection each", False)):
        rounds = [[fleet.quiet_rate(kept_alive) for fleet in fleets] for _ in range(ROUNDS)]
        yield row(f"Nothing new, {name}", *map(statistics.median, zip(*rounds, strict=True)))
    yield row("Nothing new, the first poll after a change or in a slot", *first)
    yield row(f"An event of {INTERVALS} prices", *with_events)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the VENs")
    vens = VENS // 20 if parser.parse_args().quick else VENS
    with (
        tempfile.TemporaryDirectory() as name,
        create_market(folder := Path(name), gateways={"interop": {"enabled": True}}) as market,
    ):
        logins = stock(market, vens)
        with Serve(folder), openleadr_vtn() as port:
            fleets = [Fleet(market.settings.http.port, logins), Fleet(port, logins)]
            rows = list(measure(market, fleets))
    print("## OpenADR polls\n")
    print(
        f"{vens:,} registered VENs send `oadrPoll`, {AT_ONCE} at a time and without TLS, to a real "
        "`serve` and to openleadr's VTN in turn. openleadr's own client keeps its connection "
        "alive. The first two rows are medians of "
        f"{ROUNDS} rounds, and the others one round. Ours checks each VEN's password, and stores "
        "what it has sent. openleadr's checks no login and stores nothing, but validates each "
        "request against the schemas. Once after each change to the market, and once a slot, ours "
        "works out each stream's events, and checks what the VENs hold in groups of hundreds."
    )
    print_table(["Polls a second", "ecogrid", "openleadr", "Ratio", f"At least {TARGET}"], rows)


if __name__ == "__main__":
    main()
