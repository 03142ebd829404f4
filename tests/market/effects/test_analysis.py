"""`analyze` and `power`, from files to figures, against a second implementation."""

import re
import sys
from datetime import UTC, datetime
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

from ecogrid.errors import InputError
from ecogrid.market.record_faults.gaps import Cause, gap_after, record_gap
from support.experiments import ARMS, Issuer, first_in, populate, write_design
from support.markets import DAY, HOUR, MINUTE, NOON, run
from support.readings import skewed_loads, write_loads
from support.trials import DESIGNS, simulate

START = datetime(2027, 1, 12, 23, tzinfo=UTC)
"""Midnight in Copenhagen."""
HOUSEHOLDS = range(60)
THREE = [*ARMS, {"name": "cheap", "stream": "low"}]
CROSSOVER = {"design": "crossover", "duration": None, "period": "1d", "washout": "1d"}


@pytest.fixture
def design(market, tmp_path):
    populate(market, HOUSEHOLDS)
    roster = "".join(f"{n},{'abc'[n % 3]}\n" for n in HOUSEHOLDS)
    (tmp_path / "roster.csv").write_text("install number,kind\n" + roster)
    return lambda **own: write_design(tmp_path, **{"start": "2027-01-13", "duration": "2d"} | own)


@pytest.fixture
def analyze(market, tmp_path):
    def on(kw, start=START, step=HOUR, **options):
        path = write_loads(tmp_path / "loads.csv", range(len(kw)), start, kw, step)
        return market.experiments.analyze("trial", path, **options)

    return on


def loads(days):
    return skewed_loads(np.random.default_rng(1), len(HOUSEHOLDS), 24 * days)


def evenings(kw):
    """Each household's mean from 17 to 21, of days that begin at midnight."""
    chosen = np.ma.masked_invalid(kw[:, np.isin(np.arange(kw.shape[1]) % 24, range(17, 21))])
    return chosen.mean(axis=1).filled(np.nan)


def indicators(values):
    return np.array([[value == each for each in sorted(set(values))] for value in values], float)


def agrees(effect, estimate, error, degrees):
    margin = stats.t.ppf(0.975, degrees) * error
    found = effect.estimate, effect.std_error, effect.ci_low, effect.ci_high
    return found == pytest.approx((estimate, error, estimate - margin, estimate + margin), rel=1e-8)


def test_with_no_strata_and_no_past_it_is_the_difference_of_means(market, design, analyze):
    arms = [ARMS[0] | {"share": 2}, ARMS[1] | {"share": 1}]
    plan, kw = market.experiments.apply(design(arms=arms)), loads(2)
    dear = np.array([each.arms == ("dear",) for each in plan.participants])
    (effect,) = analyze(kw).effects
    own, control = kw[dear].mean(axis=1), kw[~dear].mean(axis=1)
    difference = own.mean() - control.mean()
    welch = stats.ttest_ind(own, control, equal_var=False).statistic
    assert agrees(effect, difference, difference / welch, 58)
    assert effect.percent == pytest.approx(100 * difference / control.mean())


@pytest.mark.slow
def test_a_parallel_trial_agrees_with_the_normal_equations(market, design, analyze):
    plan = market.experiments.apply(design(arms=THREE, households={"roster": "roster.csv"}))
    kw = loads(5)
    kw[:5, :72], kw[5:8, 72:], kw[8:30, 89:91] = np.nan, np.nan, np.nan
    found = analyze(kw, START - 3 * DAY, hours="17-21")

    before, y = evenings(kw[:, :72]), evenings(kw[:, 72:])
    arms = [[p.arms == (arm,) for arm in ("dear", "cheap")] for p in plan.participants]
    past = np.nan_to_num(before, nan=np.nanmean(before)), np.isnan(before)
    x = np.column_stack([arms, indicators([n % 3 for n in HOUSEHOLDS]), *past])[~np.isnan(y)]
    y, solve = y[~np.isnan(y)], np.linalg.inv(x.T @ x) @ x.T
    variances = solve**2 @ ((y - x @ solve @ y) ** 2 / (1 - np.diag(x @ solve)))
    for n, effect in enumerate(found.effects):
        assert agrees(effect, (solve @ y)[n], variances[n] ** 0.5, 57 - 7)
    assert (found.without_readings, found.analyzed) == (3, 57)


def test_a_crossover_agrees_with_a_dummy_for_each_household(market, design, analyze):
    plan, kw = market.experiments.apply(design(arms=THREE, **CROSSOVER)), loads(5)
    kw[:, 24:48] = kw[:, 72:96] = 1000 * np.arange(60)[:, None]  # The washouts.
    kw[:7, 48:72], kw[7, 48:] = np.nan, np.nan
    found = analyze(kw, hours=(17, 21))

    rows = [
        (p.household, period, arm, mean)
        for period in range(3)
        for p, mean in zip(plan.participants, evenings(kw[:, 48 * period :][:, :24]), strict=True)
        if (arm := p.arms[period]) and not np.isnan(mean) and p.household != 7
    ]
    who, periods, arms, y = zip(*rows, strict=True)
    treated = [[arm == "dear", arm == "cheap"] for arm in arms]
    x = np.column_stack([treated, indicators(periods)[:, 1:], indicators(who)])
    solve = np.linalg.inv(x.T @ x) @ x.T
    scores = (solve * (y - x @ solve @ y)) @ indicators(who)
    variances = (scores**2).sum(axis=1) * 59 / 58 * (len(y) - 1) / (len(y) - 4)
    for n, effect in enumerate(found.effects):
        assert agrees(effect, (solve @ y)[n], variances[n] ** 0.5, 58)
    assert "in one period only do not count: 1" in " ".join(found.warnings)


def test_the_withdrawn_and_the_moved_stay_in_their_arms(market, clock, design, analyze):
    plan, kw = market.experiments.apply(design()), loads(2)
    untouched = analyze(kw)
    clock.set(START + HOUR)
    dear = [each.household for each in plan.participants if each.arms == ("dear",)]
    market.experiments.withdraw("trial", dear[:3])
    market.assign(dear[3:5], "low")
    found = analyze(kw)
    assert found.effects == untouched.effects
    assert (found.allocated, found.withdrawn, found.off_protocol) == (60, 3, 2)
    assert [(arm.withdrawn, arm.off_protocol) for arm in found.arms] == [(0, 0), (3, 2)]
    assert "off protocol, which dilutes an effect: 17% in 'dear'." in " ".join(found.warnings)


def test_what_follows_a_cancellation_is_left_out(market, clock, design, analyze):
    market.experiments.apply(design())
    kw = loads(2)
    first_day = analyze(kw[:, :24])
    clock.set(START + DAY)
    market.experiments.cancel("trial")
    assert analyze(kw).effects == first_day.effects


def test_the_hours_are_local_when_the_clocks_change(market, design, analyze):
    market.experiments.apply(design(start="2027-03-27"))
    kw = np.zeros((60, 47))
    kw[:, [22, 23, 0, 24, 45, 46]] = 1
    found = analyze(kw, datetime(2027, 3, 26, 23, tzinfo=UTC), hours="22-1")
    assert [(arm.mean_load, arm.coverage) for arm in found.arms] == [(1, 1), (1, 1)]


def test_a_day_s_total_counts_for_the_day_but_is_not_shared_among_hours(market, design, analyze):
    market.experiments.apply(design())
    assert analyze(np.full((60, 2), 0.5), step=DAY).arms[0].mean_load == 0.5
    with pytest.raises(InputError, match="wholly within the hours 17-21"):
        analyze(np.full((60, 2), 0.5), step=DAY, hours="17-21")


def test_missing_readings_are_not_zero_and_uneven_ones_get_a_warning(market, design, analyze):
    plan, kw = market.experiments.apply(design()), np.ones((60, 48))
    kw[:, :12] = np.nan
    assert not any("uneven" in warning for warning in analyze(kw).warnings)
    kw[[each.arms == ("dear",) for each in plan.participants], :24] = np.nan
    found = analyze(kw)
    assert found.effects[0].estimate == pytest.approx(0, abs=1e-12)
    assert "50.0% of the time in 'dear' and 75.0% in 'control'" in " ".join(found.warnings)


def test_an_arm_with_one_household_s_readings_has_no_estimate(market, design, analyze, tmp_path):
    plan, kw = market.experiments.apply(design(arms=THREE)), loads(2)
    lone = first_in(plan, "cheap")
    kw[[p.arms == ("cheap",) and p.household != lone for p in plan.participants]] = np.nan
    dear, cheap = analyze(kw, report=tmp_path / "report.html").effects
    assert dear.std_error > 0
    assert (cheap.estimate, cheap.ci_low) == (None, None)
    assert "too few readings" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_only_prices_that_reached_the_broker_count_as_delivered(market, clock, design, analyze):
    market.experiments.apply(design(start="2027-01-12T12:05", duration="1h"))
    kw = {"kw": loads(1)[:, :12], "start": NOON + 5 * MINUTE, "step": 5 * MINUTE}
    assert "no record that any price" in " ".join(analyze(**kw).warnings)
    Issuer(market).run(9)
    clock.advance(2 * HOUR)
    found = analyze(**kw)
    assert found.prices_delivered == 0.75
    assert [arm.mean_price for arm in found.arms] == pytest.approx([500, 900])


@pytest.mark.slow
def test_metering_points_need_the_file_of_meters(market, design, tmp_path):
    market.experiments.apply(design())
    points = [f"5713131000000123{n:02}" for n in HOUSEHOLDS]
    kw, meters = loads(2), tmp_path / "meters.csv"
    halves = [write_loads(tmp_path / f"{n}.csv", points[n::2], START, kw[n::2]) for n in (0, 1)]
    pairs = "".join(f"{point};{n}\n" for n, point in enumerate(points))
    meters.write_text("metering point;install number\n" + pairs)
    command = (
        "--dir",
        market.directory.root,
        "experiment",
        "analyze",
        "trial",
        "--readings",
        *halves,
    )
    assert "Give --meters" in run(*command).err
    found = run(*command, "--meters", meters, "--json").json()
    assert found["analyzed"] == 60
    assert {"arm", "estimate", "std_error", "ci_low", "ci_high", "percent"} <= {
        *found["effects"][0]
    }
    assert f"{found['effects'][0]['estimate']:+.4f}" in run(*command, "--meters", meters).out
    stored = b"".join(p.read_bytes() for p in market.directory.root.rglob("*") if p.is_file())
    assert b"5713131" not in stored


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hours": "17"}, "not a range of hours"),
        ({"hours": "17:30-21"}, "not a range of hours"),
        ({"report": "loads.csv"}, "End its name in .html"),
        ({"start": START + 9 * DAY}, "No household of 'trial' has a reading"),
    ],
)
def test_a_slip_is_refused(market, design, analyze, options, cause):
    market.experiments.apply(design())
    with pytest.raises(InputError, match=cause):
        analyze(loads(2), **options)


def test_without_the_extra_it_says_how_to_install_it(analyze, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels", None)
    with pytest.raises(InputError, match=re.escape("pip install 'ecogrid[analysis]'")):
        analyze(loads(1))


@pytest.mark.parametrize("settings", [{}, CROSSOVER])
def test_the_report_loads_nothing_and_people_s_text_stays_text(
    market, design, analyze, tmp_path, settings
):
    name = '<img src="x"> & co'
    arms = [ARMS[0], ARMS[1] | {"name": name}]
    plan = market.experiments.apply(design(arms=arms, description="<script>", **settings))
    found = analyze(loads(3), report=tmp_path / "report.html")
    parser, attributes, texts = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, own: attributes.extend([tag, *dict(own)])
    parser.handle_data = texts.append
    parser.feed(page := (tmp_path / "report.html").read_text())
    assert not {"src", "href", "script", "link"} & {*attributes}
    assert not re.search(r"url\(|@import|\bnan\b", page)
    for part in (name, plan.fingerprint, f"{abs(found.effects[0].estimate):.4f}", "Balance"):
        assert part in "".join(texts)


@pytest.mark.slow
def test_power_is_the_textbook_s_for_two_equal_arms(market, design, tmp_path):
    kw = loads(7)
    path = write_loads(tmp_path / "past.csv", HOUSEHOLDS, START - 10 * DAY, kw)
    command = "--dir", market.directory.root, "experiment", "power", design(), "--readings", path
    found = market.experiments.power(design(), path, hours="17-21")
    assert (found.start, found.end) == (START - 7 * DAY, START - 5 * DAY)
    spread = evenings(kw[:, 72:120]).std(ddof=1) * (4 / 60) ** 0.5
    (effect,) = found.effects
    assert effect.without_earlier_readings == pytest.approx(2.85 * spread, rel=0.02)
    assert 0 < effect.smallest_effect < effect.without_earlier_readings
    assert market.experiments.all() == []
    assert "Smallest effect" in run(*command[:4], design(start="2099-01-13"), *command[5:]).out


def test_power_says_when_the_past_is_shorter_than_the_design(market, design, tmp_path):
    path = write_loads(tmp_path / "past.csv", HOUSEHOLDS, START - 10 * DAY, loads(4))
    found = market.experiments.power(design(duration="28d"), path)
    assert "a period was tried as 48 hours" in found.warnings[0]
    write_loads(path, HOUSEHOLDS, START - 10 * DAY, loads(1))
    with pytest.raises(InputError, match="at least 2 days"):
        market.experiments.power(design(duration="28d"), path)


@pytest.mark.slow
@pytest.mark.parametrize("households", [{"stream": "spot"}, {"roster": "roster.csv"}])
def test_power_is_the_same_once_the_design_is_applied_and_once_it_is_over(
    market, clock, design, tmp_path, households
):
    path = write_loads(tmp_path / "past.csv", HOUSEHOLDS, START - 10 * DAY, loads(7))
    file = design(households=households)
    before = market.experiments.power(file, path)
    market.experiments.apply(file)
    assert market.experiments.power(file, path) == before
    clock.set(START + 9 * DAY)
    market.streams.retire("high")
    assert market.experiments.power(file, path) == before


@pytest.mark.slow
@pytest.mark.parametrize("days", [0, 28, 364])
def test_power_falls_back_on_readings_from_after_the_start(market, design, tmp_path, days):
    path = write_loads(tmp_path / "loads.csv", HOUSEHOLDS, START - 7 * DAY, loads(7))
    usual = market.experiments.power(design(), path)
    write_loads(path, HOUSEHOLDS, START + days * DAY, loads(7))
    found = market.experiments.power(design(), path)
    assert found.smallest_effect == pytest.approx(usual.smallest_effect, rel=0.3)
    assert found.start >= START + (days + 2) * DAY
    assert "later ones are used" in found.warnings[0]


def test_a_roster_s_metering_points_are_neither_strata_nor_stored(market, design, tmp_path):
    rows = "".join(f"{n},5713131000000123{n:02},{'ab'[n % 2]}\n" for n in HOUSEHOLDS)
    (roster := tmp_path / "roster.csv").write_text("install number,metering point,kind\n" + rows)
    plan = market.experiments.apply(design(households={"roster": roster.name}))
    assert plan.experiment.strata == ("kind",)
    assert "'metering point' has metering points" in plan.warnings[0]
    stored = b"".join(p.read_bytes() for p in market.directory.root.rglob("*") if p.is_file())
    assert b"5713131" not in stored


def test_strata_of_one_household_each_do_not_lose_the_trial(market, design, analyze, tmp_path):
    rows = "".join(f"{n},{100 + n}\n" for n in HOUSEHOLDS)
    (tmp_path / "roster.csv").write_text("install number,floor area\n" + rows)
    plan, kw = market.experiments.apply(design(households={"roster": "roster.csv"})), loads(2)
    dear = np.array([each.arms == ("dear",) for each in plan.participants])
    found = analyze(kw)
    assert found.effects[0].estimate == pytest.approx(kw[dear].mean() - kw[~dear].mean())
    assert "as one" in found.method


def test_a_crossover_in_its_first_period_says_why_it_has_no_estimate(market, design, analyze):
    market.experiments.apply(design(**CROSSOVER))
    found = analyze(loads(1))
    assert found.effects[0].estimate is None
    assert "none has readings in two periods" in " ".join(found.warnings)


def test_the_report_counts_findings_but_names_no_metering_point(market, design, tmp_path):
    market.experiments.apply(design())
    points = [f"5713131000000123{n:02}" for n in HOUSEHOLDS]
    path, meters = write_loads(tmp_path / "loads.csv", points, START, loads(2)), tmp_path / "m.csv"
    pairs = "".join(f"{point};{n}\n" for n, point in enumerate(points[2:], 2))
    meters.write_text(f"metering point;install number\n{points[1]};7654321\n{pairs}")
    found = market.experiments.analyze("trial", path, meters=meters, report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for name in (points[0], "7654321"):
        assert name in " ".join(found.notes)
        assert name not in page
    assert "does not have, left out: 1." in page


def test_the_report_of_a_trial_never_served_has_the_streams_prices(
    market, design, analyze, tmp_path
):
    market.experiments.apply(design())
    found = analyze(loads(2), report=tmp_path / "report.html")
    assert [arm.mean_price for arm in found.arms] == [None, None]
    assert "Mean price, not delivered" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", DESIGNS)
def test_intervals_cover_a_planted_effect_and_power_finds_it(tmp_path, kind):
    """The bounds are wide for 100 trials. `benchmarks/effects.py` runs 500."""
    shares = simulate(tmp_path, kind, trials=100, households=60)
    assert 0.89 <= shares.covered < 1
    assert 0.68 <= shares.found <= 0.92


def enrol(market, tmp_path, households):
    market.assign(households, "spot")
    (tmp_path / "late.csv").write_text("install number\n" + "".join(f"{n}\n" for n in households))
    market.experiments.enrol("trial", tmp_path / "late.csv")


def test_a_late_household_is_measured_from_its_enrolment_beside_those_enrolled_with_it(
    market, clock, design, analyze, tmp_path
):
    market.experiments.apply(design())
    clock.set(START + DAY)
    enrol(market, tmp_path, range(60, 69))
    dear = np.array([p.arms == ("dear",) for p in market.experiments.details("trial").participants])
    kw = skewed_loads(np.random.default_rng(1), 69, 48)
    kw[60:, :24], kw[:, 24:] = 1000 * dear[60:, None], kw[:, 24:] + 5
    found = analyze(kw, report=tmp_path / "report.html")

    y = np.append(kw[:60].mean(axis=1), kw[60:, 24:].mean(axis=1))
    x = np.column_stack([dear, indicators(np.arange(69) < 60)])
    solve = np.linalg.inv(x.T @ x) @ x.T
    variances = solve**2 @ ((y - x @ solve @ y) ** 2 / (1 - np.diag(x @ solve)))
    assert agrees(found.effects[0], (solve @ y)[0], variances[0] ** 0.5, 66)
    assert (found.allocated, found.enrolled_late, found.analyzed) == (69, 9, 69)
    assert [arm.coverage for arm in found.arms] == [1, 1]
    assert "enrolled late" in (tmp_path / "report.html").read_text()


def test_households_that_are_enrolled_one_at_a_time_still_count(
    market, clock, design, analyze, tmp_path
):
    market.experiments.apply(design())
    for number in range(5):
        clock.set(START + (number + 1) * HOUR)
        enrol(market, tmp_path, [60 + number])
    assert analyze(skewed_loads(np.random.default_rng(1), 65, 48)).analyzed == 65


def test_a_late_household_misses_no_reading_in_the_periods_before_it_came(
    market, clock, design, analyze, tmp_path
):
    market.experiments.apply(design(arms=THREE, **CROSSOVER))
    clock.set(START + 2 * DAY + 6 * HOUR)
    enrol(market, tmp_path, range(60, 72))
    arms = [p.arms for p in market.experiments.details("trial").participants]
    kw = np.arange(72)[:, None] + np.arange(120) ** 2 / 100
    kw += np.repeat(np.array(arms) == "dear", 48, axis=1)[:, :120] * -0.5
    kw[60:, :54] = 999
    found = analyze(kw)
    assert [effect.estimate for effect in found.effects] == pytest.approx([-0.5, 0], abs=1e-9)
    assert [(a.allocated, a.without_readings, a.analyzed) for a in found.arms] == [(68, 0, 68)] * 3


def test_prices_from_before_an_enrolment_are_not_owed(market, clock, design, analyze, tmp_path):
    market.experiments.apply(design(start="2027-01-12T12:05", duration="1h"))
    clock.set(NOON + 31 * MINUTE)
    enrol(market, tmp_path, range(60, 120))
    Issuer(market).run(7)
    found = analyze(np.ones((120, 12)), NOON + 5 * MINUTE, 5 * MINUTE)
    # The first had the prices from 12:30, that one late. The others were there from 12:35.
    assert found.prices_delivered == pytest.approx((7 + 6) / (12 + 6))


@pytest.mark.slow
def test_prices_that_a_restore_lost_are_not_counted_as_delivered(market, clock, design, analyze):
    market.experiments.apply(design(start="2027-01-12T12:05", duration="1h"))
    Issuer(market).run(13)
    with market.context.store.write() as db:
        record_gap(db, gap_after(db, Cause.RESTORE, NOON + 46 * MINUTE, NOON + 2 * HOUR))
    found = analyze(loads(1)[:, :12], NOON + 5 * MINUTE, 5 * MINUTE)
    assert found.prices_delivered == 0.75
    assert "restored from a backup" in " ".join(found.warnings)
