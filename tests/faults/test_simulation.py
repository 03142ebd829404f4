"""The short form of the simulation of faults."""

import pytest

from support.simulation.mends import without
from support.simulation.run import simulator
from support.simulation.world import Violation

pytestmark = pytest.mark.slow
ONCE_FAILED = 55, 69, 121, 287, 341, 418, 471, 713, 717


@pytest.fixture(scope="module")
def run():
    with simulator() as made:
        yield made


@pytest.mark.parametrize("seed", [*range(24), *ONCE_FAILED])
def test_no_mix_of_faults_breaks_a_promise(run, seed):
    run(seed, print)


@pytest.mark.parametrize(
    ("mend", "troubles", "broken"),
    [
        ("doubt", ["broker_drops", "line_loses"], "answer"),
        ("retention", ["market_clock"], "archive"),
        ("fast-forward", ["market_clock", "restore"], "recovery"),
        ("slot-length", ["slot_length"], "final price"),
    ],
)
def test_it_notices_a_mend_that_is_taken_out(run, mend, troubles, broken):
    def outcome(seed):
        try:
            run(seed, only=troubles)
        except Violation as violation:
            return violation.kind

    with without(mend):
        assert broken in map(outcome, range(200))
