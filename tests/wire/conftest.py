from contextlib import nullcontext

import pytest

from ecogrid.client.verifier import Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.wire.xmldsig import general_path
from support.signing import HOUR, NOW, Publisher, stream
from support.tampering import without_fast_path
from support.xmldsig import running_jdk


@pytest.fixture
def market():
    return Publisher()


@pytest.fixture
def verifier(market):
    return Verifier(market.trust, clock=SimulatedClock(NOW))


@pytest.fixture
def full(market):
    a, b = stream("a"), stream("b")
    return market.full(
        [(77777, a, NOW, NOW + HOUR), (88888, a, NOW, None), (77777, b, NOW + HOUR, None)]
    )


@pytest.fixture(params=["fast path first", "general path alone"])
def both_paths(request):
    with nullcontext() if request.param == "fast path first" else without_fast_path():
        yield


@pytest.fixture
def fast_path_alone(monkeypatch):
    monkeypatch.setattr(general_path, "verify_general", lambda *_: pytest.fail("it declined"))


@pytest.fixture(scope="session")
def jdk():
    with running_jdk() as peer:
        yield peer
