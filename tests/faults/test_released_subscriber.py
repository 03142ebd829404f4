"""The first release and this one read each other's markets."""

import json
import subprocess
from contextlib import contextmanager

import pytest

from ecogrid import MembershipBehind, MessageRefused, PriceChanged, Subscriber, Trust
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.market.service import Service
from support.environment import free_port, wait_until
from support.release import release_python
from support.serving import HOUSEHOLD, SHORT_SLOTS, stocked_market
from support.signing import DAY, NOW, Publisher, stream
from support.subscribing import events_until, of_kind

pytestmark = pytest.mark.slow

WATCH = """
import json, sys
from ecogrid import Subscriber, Trust
with Subscriber(sys.argv[1], Trust.from_file(sys.argv[2]), state_dir=sys.argv[3], timeout=60) as s:
    for event in s:
        price = s.price(77777)
        said = type(event).__name__, s.resolve(77777).name, price and int(price.value)
        print(json.dumps(said), flush=True)
"""
SERVE = """
import sys
from ecogrid.market.market import Market
from ecogrid.market.service import Service
ports = {"broker": {"port": int(sys.argv[2])}, "http": {"port": int(sys.argv[3])}}
slots = {"market": {"slot_seconds": 2, "lead_seconds": 1}}
with Market.create(sys.argv[1], ports | slots) as market:
    market.streams.add("spot", flat=750), market.streams.add("peak", flat=2000)
    market.assign(77777, "spot")
    with Service(market):
        print("serving", flush=True)
        for name in sys.stdin:
            market.assign(77777, name.strip())
"""
READ = """
import sys
from ecogrid import Trust, Verifier
Verifier(Trust.from_pem(sys.argv[1]), legacy=True).apply(sys.stdin.buffer.read())
"""


@contextmanager
def released(program, *arguments):
    command = [release_python(), "-I", "-c", program, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_the_released_subscriber_follows_moves_and_a_revocation_and_refuses_nothing(tmp_path):
    with stocked_market(tmp_path / "market", market=SHORT_SLOTS) as market, Service(market):
        url, files, kinds = market.settings.broker.url, market.directory, set()
        with released(WATCH, url, files.trust, tmp_path / "state") as old:

            def follows(*wanted):
                for line in old.stdout:
                    kind, *said = json.loads(line)
                    kinds.add(kind)
                    if tuple(said) == wanted:
                        return True
                return False

            assert follows("spot", 750)
            market.assign(HOUSEHOLD, "peak")
            assert follows("peak", 2000)
            former = market.keys.signer().certificate.serial_number
            market.keys.rotate()
            market.keys.revoke(former)
            market.assign(HOUSEHOLD, "spot")
            assert follows("spot", 750)
    assert kinds - {"PriceUnknown"} == {"PriceChanged", "StreamSwitched"}


def test_a_subscriber_misses_no_confirmation_from_the_released_market(tmp_path):
    port = free_port()
    with released(SERVE, tmp_path / "market", port, free_port()) as old:
        assert old.stdout.readline() == "serving\n"
        trust, seen = Trust.from_file(tmp_path / "market/trust.pem"), []
        with Subscriber(f"mqtt://127.0.0.1:{port}", trust, [HOUSEHOLD], timeout=60) as optimizer:
            for _ in range(4):
                seen += events_until(optimizer, PriceChanged)
            print("peak", file=old.stdin, flush=True)
            wait_until(lambda: getattr(optimizer.price(HOUSEHOLD), "value", None) == 2000)
        assert of_kind(seen, MembershipBehind | MessageRefused) == []


def test_the_released_verifier_refuses_a_partys_announcement():
    market, rows = Publisher(clock=SYSTEM_CLOCK), [(7, stream("a"), NOW - DAY, None)]
    command = [release_python(), "-I", "-c", READ, market.trust_pem.decode()]
    whole, own = (
        subprocess.run(command, input=market.full(rows, **fields), capture_output=True, check=False)
        for fields in ({"slot_seconds": 300}, {"party": "heatco", "households": 1})
    )
    assert (whole.returncode, own.returncode) == (0, 1)
    assert b"MalformedError" in own.stderr
