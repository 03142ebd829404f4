import pytest
from hypothesis import HealthCheck, settings

from ecogrid.clock import SimulatedClock
from support import environment
from support.markets import NOON, create_market

pytest_plugins = ["support.postgres"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what needs a peer or waits")


def pytest_configure(config):
    environment.quick = config.getoption("quick")


def pytest_collection_modifyitems(config, items):
    if environment.quick:
        slow = {item for item in items if item.get_closest_marker("slow")}
        config.hook.pytest_deselected(items=list(slow))
        items[:] = [item for item in items if item not in slow]


@pytest.fixture
def clock():
    return SimulatedClock(NOON)


@pytest.fixture
def market(tmp_path, clock):
    """An empty market on free ports, on the simulated clock."""
    with create_market(tmp_path / "market", clock) as made:
        yield made
