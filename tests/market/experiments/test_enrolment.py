import random
from collections import Counter

import pytest

from ecogrid.errors import InputError
from support.experiments import ARMS, CROSSOVER, course, populate, write_design
from support.markets import HOUR, MINUTE

THREE = [*ARMS, {"name": "cheap", "stream": "low"}]
SHARES = {"control": 3, "dear": 2, "cheap": 1}


def write_roster(folder, households):
    rows = "".join(f"{number},{heating}\n" for number, heating in households.items())
    (folder / "roster.csv").write_text(f"install_number,heating\n{rows}")
    return folder / "roster.csv"


def start(market, folder, households, **design):
    populate(market, range(1, 200))
    write_roster(folder, households)
    path = write_design(folder, households={"roster": "roster.csv"}, **design)
    return market.experiments.apply(path).experiment


@pytest.mark.parametrize(
    "design",
    [
        {"arms": THREE},
        {"arms": [arm | {"share": SHARES[arm["name"]]} for arm in THREE]},
        {"arms": THREE, **CROSSOVER},
    ],
    ids=["equal", "unequal", "crossover"],
)
def test_each_enrolment_keeps_the_balance_and_every_earlier_allocation(market, tmp_path, design):
    draw = random.Random(3)
    households = {number: draw.choice("abc") for number in range(1, 11)}
    experiment = start(market, tmp_path, households, **design)
    total = sum(arm.share for arm in experiment.arms)
    for size in (1, 1, 2, 1, 7, 1, 1, 20, 3, 1):
        earlier = market.experiments.details("trial").participants
        households |= {len(households) + n: draw.choice("abcd") for n in range(1, size + 1)}
        done = market.experiments.enrol("trial", write_roster(tmp_path, households))
        found = market.experiments.details("trial")
        assert (len(done.participants), done.known) == (size, len(earlier))
        assert (found.participants[: len(earlier)], found.off_protocol) == (earlier, ())
        for stratum in found.balance:
            for arm in experiment.arms:
                share = stratum.households * arm.share / total
                assert all(abs(count - share) <= 1 for count in stratum.arms[arm.name]), stratum


def test_the_arm_of_a_single_late_household_is_drawn(market, tmp_path):
    start(market, tmp_path, dict.fromkeys(range(1, 5), "a"))
    arms = Counter()
    for number in range(10, 30):
        done = market.experiments.enrol("trial", write_roster(tmp_path, {number: "A"}))
        assert done.participants[0].stratum == ("a",)
        arms.update(done.participants[0].arms)
        market.undo(done.change)
    assert min(arms["control"], arms["dear"]) >= 4
    assert market.experiments.get("trial").households == 4


def test_late_households_are_withdrawn_and_cancelled_like_the_others(market, clock, tmp_path):
    start(market, tmp_path, dict.fromkeys(range(1, 5), "a"), **CROSSOVER)
    clock.advance(HOUR + 2 * MINUTE)
    roster = write_roster(tmp_path, dict.fromkeys(range(1, 9), "a"))
    market.experiments.enrol("trial", roster)
    assert all("high" in [stay[0] for stay in course(market, h)] for h in range(5, 9))
    market.experiments.withdraw("trial", [1, 5])
    assert market.experiments.enrol("trial", roster).change is None
    assert market.experiments.cancel("trial").households == 6
    assert all(course(market, h) == [("spot", 0, None)] for h in range(5, 9))
    with pytest.raises(InputError, match="cancelled"):
        market.experiments.enrol("trial", roster)
    report = market.audit()
    assert report.ok, report.problems


def test_a_roster_without_the_strata_is_refused(market, tmp_path):
    start(market, tmp_path, dict.fromkeys(range(1, 5), "a"))
    (tmp_path / "late.csv").write_text("install_number\n9\n")
    with pytest.raises(InputError, match="no column 'heating'"):
        market.experiments.enrol("trial", tmp_path / "late.csv")
