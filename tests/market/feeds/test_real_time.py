import csv
import time
from datetime import datetime
from decimal import Decimal
from types import SimpleNamespace

import pytest
from sqlalchemy import text

from ecogrid.errors import InputError
from ecogrid.market import archive
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.feeds import FeedSchedule, budget, schedule
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.market.service import Service
from ecogrid.model.signals import Rule
from ecogrid.sources.feeds import client
from ecogrid.wire.price_messages import read_prices
from support.environment import public_file, wait_until
from support.experiments import Issuer, first_in, read_csv, write_design
from support.feed_server import QUARTER
from support.grid_files import GRID, charge, charge_file, imbalance_file
from support.markets import DAY, HOUR, MINUTE, NOON, series, trust_of

SLOT = 5 * MINUTE
LATEST = NOON - 3 * QUARTER
"""The last quarter that is out by noon. It ended 30 minutes before."""
RULE = Rule(imbalance=1, minimum=-5000, maximum=5000)


class Serving:
    """The feeds and the publisher, stepped a minute at a time."""

    def __init__(self, market):
        self.market, self.issuer = market, Issuer(market)
        self.feeds = FeedSchedule(market.context, market.feeds)

    def until(self, end):
        while True:
            self.problems = self.feeds.step()
            self.issuer.step()
            if self.market.clock.now() >= end:
                return self
            self.market.clock.advance(MINUTE)


class FinalPrices(Publisher):
    """Issues each `rtm` of rt, and every six hours all else, which costs far more to sign."""

    def _may_be_due(self, catalogue, stream, kind, window):
        now = self._context.clock.now() + MINUTE
        wanted = (stream.name, kind) == ("rt", "rtm") or (now.hour % 6, now.minute) == (0, 0)
        return wanted and super()._may_be_due(catalogue, stream, kind, window)


@pytest.fixture
def serving(market):
    market.streams.add("spot", flat=500)
    market.streams.add("rt", base="spot", rule=RULE)
    return Serving(market)


def added(market, stream="rt", start=NOON):
    return [final.price.value - 500 for final in market.prices.sent(stream, start, start + DAY)]


def alarms(market):
    return {alarm.key: alarm.message for alarm in market.status().alarms}


@pytest.mark.slow
def test_a_real_week_gives_every_slot_the_price_of_a_plain_calculation(
    open_market, service, clock, tmp_path, monkeypatch
):
    with public_file("energinet/eds_imbalanceprice_DK2_2025-10-20_to_26.csv").open() as file:
        columns = "ImbalancePriceEUR", "ImbalancePriceDKK", "SpotPriceEUR"
        week = {
            datetime.fromisoformat(row["TimeUTC"] + "Z"): [Decimal(row[c]) for c in columns]
            for row in csv.DictReader(file)
        }
    first, end = min(week), max(week) + QUARTER
    spot = {at: round(row[2] * Decimal("7.47"), 2) for at, row in week.items()}
    out = {}  # When each price is published. Some are late, and some stay null.
    for n, (at, (euros, kroner, spot_euros)) in enumerate(week.items()):
        null = n % 41 == 7 or 300 <= n < 308
        when = at + QUARTER + (49 if n % 13 == 5 else 22) * MINUTE
        service.publish_imbalance(
            at, None if null else euros, spot_euros, dkk=None if null else kroner, at=when
        )
        out |= {} if null else {at: when}
    refused = first + 2 * DAY - MINUTE

    def expected(slot):
        asked = (
            refused - SLOT if refused <= slot - MINUTE < refused + 20 * MINUTE else slot - MINUTE
        )
        recent = [slot - (slot - first) % QUARTER - n * QUARTER for n in range(8)]
        base = spot[recent[0]]
        quarter = max((at for at in recent if out.get(at, end) <= asked), default=first - DAY)
        left = 60 - (slot - quarter - QUARTER) // MINUTE
        if left <= 0:
            return base, None
        euros, kroner, spot_euros = week[quarter]
        rate = kroner / euros if abs(euros) >= 10 else Decimal("7.46038")
        spread = round((euros - spot_euros) * rate, 2)
        return min(max(base + round(Decimal("0.8") * spread * left / 60, 2), -200), 2000), quarter

    def get(url, query, timeout, clock):
        """HTTP costs more than all else, so it carries only the hours around the refusal."""
        if abs(clock.now() - refused) < 3 * HOUR:
            return client.get(url, query, timeout, clock)
        return client.Reply(*service.ask_directly(url, query), None)

    monkeypatch.setattr(budget, "get", get)
    clock.set(first - MINUTE)
    with open_market(clock) as market:
        market.streams.add("spot")
        market.prices.put("spot", series(first, QUARTER, *spot.values()))
        market.streams.add(
            "rt", base="spot", rule=Rule(imbalance="0.8", minimum=-200, maximum=2000)
        )
        feeds = FeedSchedule(market.context, market.feeds)
        publisher = FinalPrices(market.context, market.keys, Outbox(market.context))
        slots = [first + n * SLOT for n in range((end - first) // SLOT)]
        for slot in slots:
            clock.set(slot - MINUTE)
            if clock.now() == refused:
                service.answer_next(429, headers={"Retry-After": "1200"})
            feeds.step()
            assert [*publisher.step()]
        sent = {
            final.price.start: final.price.value for final in market.prices.sent("rt", first, end)
        }
        market.export.imbalances(tmp_path / "origins.csv")
    wanted = {slot: expected(slot) for slot in slots}
    assert len(slots) == 7 * 288 + 12 == len(service.requests) + 3
    assert sent == {slot: price for slot, (price, _) in wanted.items()}
    assert {-200, 2000} < {*sent.values()}
    used = {
        datetime.fromisoformat(row["start_utc"]): datetime.fromisoformat(row["quarter_utc"])
        for row in read_csv(tmp_path / "origins.csv")
    }
    assert used == {slot: quarter for slot, (_, quarter) in wanted.items() if quarter}
    assert all(out[quarter] <= slot - MINUTE for slot, quarter in used.items())
    assert len(slots) - 60 < len(used) < len(slots) - 20


def test_hourly_shows_the_fading_and_then_the_base(market, service, serving):
    service.publish_imbalance(LATEST, 110, 50)  # 60 EUR over spot, which is 447.60 DKK.
    serving.until(NOON)
    assert added(market) == [Decimal("223.80")]
    key = market.streams.get("rt").key
    with market.context.store.read() as db:
        sequence = db.scalar(
            text(f"SELECT sequence FROM messages WHERE kind='hourly' AND stream={key}")
        )
        hourly = read_prices(archive.body(db, sequence), trust_of(market), NOON).prices
    fading = [Decimal("37.30") * n for n in (5, 4, 3, 2, 1)]
    assert [price.value - 500 for price in hourly] == fading + [0] * 7
    assert [price.layer for price in hourly] == ["realtime"] * 5 + ["day-ahead"] * 7


def test_past_the_set_age_the_price_is_the_bases_with_an_alarm(market, service, serving):
    market.streams.edit("rt", rule=Rule(imbalance=1, imbalance_age=40 * MINUTE))
    assert "no imbalance price of DK2 is known" in alarms(market)["imbalance:rt"]
    service.publish_imbalance(LATEST, 110, 50)
    service.publish_imbalance(LATEST + 2 * QUARTER, -10, 50)
    serving.until(NOON + 9 * MINUTE)
    assert "imbalance:rt" not in alarms(market)
    serving.until(NOON + 10 * MINUTE)
    assert "is too old" in alarms(market)["imbalance:rt"]
    serving.until(NOON + 25 * MINUTE)
    assert "imbalance:rt" not in alarms(market)
    assert added(market) == [*map(Decimal, ("111.90", "55.95", 0, 0, 0, "-167.85"))]


@pytest.mark.slow
def test_a_revised_or_late_row_changes_no_final_price(market, service, serving, tmp_path):
    service.publish_imbalance(LATEST, 110, 50)
    service.publish_imbalance(LATEST, 170, 50, at=NOON + 6 * MINUTE)
    service.publish_imbalance(LATEST - QUARTER, 900, 50, at=NOON + 7 * MINUTE)
    service.publish_imbalance(LATEST + QUARTER, None, 50)
    serving.until(NOON + 10 * MINUTE)
    prices = [*map(Decimal, ("223.80", "186.50", "298.40"))]
    assert added(market) == prices
    assert [p.value - 500 for p in market.prices.schedule("rt", NOON, NOON + QUARTER)] == prices
    market.export.imbalances(tmp_path / "out.csv")
    assert [row["imbalance_eur"] for row in read_csv(tmp_path / "out.csv")] == ["110", "110", "170"]
    assert market.audit().ok


def awaited(serving):
    """The streams whose messages are held for a look at the imbalance."""
    with serving.market.context.store.read() as db:
        catalogue = Catalogue(db, serving.market.settings)
    return [each.name for each in catalogue.active if serving.feeds.awaits(catalogue, each)]


@pytest.mark.slow
def test_a_stream_is_held_at_the_start_after_a_pause_and_when_it_is_new(market, clock, serving):
    market.streams.add("retail", base="rt", rule=Rule(vat=25))
    assert awaited(serving) == ["rt", "retail"]
    assert awaited(serving.until(NOON + SLOT)) == []
    market.streams.add("west", base="spot", rule=RULE, feed_area="DK1")
    assert awaited(serving) == ["west"]
    assert awaited(serving.until(clock.now())) == []
    clock.advance(HOUR)
    assert awaited(serving) == ["rt", "retail", "west"]


def test_a_feed_that_hangs_holds_a_stream_for_seconds_only(serving, monkeypatch):
    assert awaited(serving) == ["rt"]
    later = time.monotonic() + schedule.HOLD_SECONDS
    monkeypatch.setattr(schedule, "time", SimpleNamespace(monotonic=lambda: later))
    assert awaited(serving) == []


def test_imbalance_prices_do_not_bury_the_log(market, service, serving, ecogrid):
    service.publish_imbalance(LATEST, 110, 50)
    service.publish_imbalance(LATEST + QUARTER, 120, 50)
    serving.until(NOON + QUARTER)
    assert [each["action"] for each in ecogrid("log --limit 2 --json").json()] == ["stream add"] * 2
    everything = ecogrid("log --all --json").json()
    assert [each["action"] for each in everything] == ["imbalance"] * 2 + ["stream add"] * 2


@pytest.mark.slow
def test_serve_sends_its_first_real_time_price_after_the_first_fetch(market, service, monkeypatch):
    monkeypatch.setattr(schedule, "HOLD_SECONDS", 600)
    market.streams.add("spot", flat=500)
    market.streams.add("rt", base="spot", rule=RULE)
    service.publish_imbalance(LATEST, 110, 50)
    service.stall_next()
    running = Service(market)
    running.start()
    try:
        wait_until(lambda: added(market, "spot"), "the price of the stream that does not wait")
        assert (added(market), running.ready()) == ([], False)
        service.release()
        wait_until(running.ready, "the service")
    finally:
        running.stop()
    assert added(market) == [Decimal("223.80")]


@pytest.mark.slow
def test_a_failing_feed_is_an_alarm_and_is_asked_less_often(market, service, serving):
    service.answer_next(503, times=100)
    assert "HTTP 503" in serving.until(NOON + 20 * MINUTE).problems["energinet/imbalance"]
    assert (added(market), len(service.requests)) == ([0] * 5, 6)


def test_both_areas_come_in_one_request_and_euros_need_no_rate(open_market, service, clock):
    with open_market(clock, market={"currency": "EUR"}) as market:
        market.streams.add("spot", flat=500)
        market.streams.add("east", base="spot", rule=RULE)
        market.streams.add("west", base="spot", rule=RULE, feed_area="dk1")
        service.publish_imbalance(LATEST, 110, 50)
        service.publish_imbalance(LATEST, 0, 50, area="DK1")
        Serving(market).until(NOON)
        assert (added(market, "east"), added(market, "west")) == ([30], [-25])
        assert len(service.requests) == 1


def test_the_markets_own_limits_hold_an_imbalance(open_market, service, clock):
    with open_market(clock, market={"max_price": 3000}) as market:
        market.streams.add("spot", flat=500)
        market.streams.add("rt", base="spot", rule=RULE)
        service.publish_imbalance(LATEST, 8000, 50)
        Serving(market).until(NOON)
        assert added(market) == [2500]


@pytest.mark.slow
def test_a_replay_has_the_real_delay_and_calls_no_feed(market, service, ecogrid, tmp_path):
    file = imbalance_file(tmp_path, LATEST - 400 * DAY, 110, 290, None)
    market.streams.add("spot", flat=500)
    result = ecogrid(f"stream add rt --base spot --imbalance 1 --replay {file}")
    assert "rehearsal" in result.err
    assert "--min and --max" in result.err
    file.unlink()
    Serving(market).until(NOON + 45 * MINUTE)
    # The second quarter ended at 11:45, so it is out at 12:07, and first counts at 12:10.
    fading = [Decimal("149.20") * n for n in range(7, -1, -1)]
    assert added(market) == [Decimal("223.80"), Decimal("186.50"), *fading]
    assert "The replay is over" in alarms(market)["imbalance:rt"]
    assert service.requests == []
    assert ecogrid("stream edit rt --clear replay --json").json()["rule"] == {"imbalance": "1"}


@pytest.mark.parametrize("start", [NOON + 5 * HOUR - 9 * DAY, NOON - 5 * HOUR - 9 * DAY])
def test_a_short_file_from_another_time_of_day_begins_now(market, tmp_path, start):
    market.streams.add("spot", flat=500)
    file = imbalance_file(tmp_path, start, 110, 290)
    market.streams.add("rt", base="spot", rule=RULE, replay_file=file)
    assert market.prices.schedule("rt")[0].value == Decimal("723.80")


@pytest.mark.slow
def test_stream_show_names_the_row_that_the_final_price_came_from(service, serving, ecogrid):
    service.publish_imbalance(LATEST, 110, 50)
    service.publish_imbalance(LATEST + QUARTER, 900, 50, at=NOON + MINUTE)
    serving.until(NOON + 2 * MINUTE)
    parts = ecogrid("stream show rt --json").json()["present"]["parts"]
    assert [(p["name"], p["amount"]) for p in parts] == [("base", "500"), ("imbalance", "223.80")]
    assert "11:15" in parts[1]["note"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--imbalance 1", "--base"),
        ("--base spot --imbalance much", "much"),
        ("--base spot --imbalance 1 --area SE3", "DK1 and DK2"),
        ("--base spot --imbalance 1 --imbalance-age 0m", "whole minutes"),
        ("--base spot --imbalance-age 2h", "--imbalance"),
        ("--base spot --replay {file}", "--imbalance"),
        ("--base spot --imbalance 1 --area DK1 --replay {file}", "only for DK2"),
        ("--base spot --imbalance 1 --replay nowhere.csv", "Cannot read"),
    ],
)
def test_a_slip_is_refused_and_adds_nothing(market, ecogrid, tmp_path, options, cause):
    market.streams.add("spot", flat=500)
    result = ecogrid(f"stream add rt {options.format(file=imbalance_file(tmp_path, NOON, 1))}")
    assert (result.code, cause in result.err) == (1, True), result.err
    assert len(market.streams.list()) == len(market.log()) == 1


@pytest.mark.parametrize(("age", "warned"), [("20m", True), ("35m", True), ("40m", False)])
def test_an_age_within_the_delay_gets_a_warning(market, ecogrid, age, warned):
    market.streams.add("spot", flat=500)
    result = ecogrid(f"stream add rt --base spot --imbalance 1 --imbalance-age {age}")
    assert (result.code, "have its base's price" in result.err) == (0, warned)


@pytest.mark.parametrize("part", ["imbalance", "rule"])
def test_the_area_goes_with_the_imbalance(market, ecogrid, part):
    market.streams.add("spot", flat=500)
    market.streams.add("rt", base="spot", rule=RULE, feed_area="DK1")
    assert ecogrid("stream edit rt --imbalance 2 --json").json()["feed_area"] == "DK1"
    assert ecogrid(f"stream edit rt --clear {part} --json").json()["feed_area"] is None


def test_fetching_a_derived_stream_names_its_base(market, ecogrid):
    market.streams.add("spot", feed="energinet")
    market.streams.add("taxed", base="spot", rule=Rule(vat=25))
    assert "derives from 'spot'" in ecogrid("prices fetch --stream taxed").err


def test_a_market_in_another_currency_is_refused(open_market, clock):
    with open_market(clock, market={"currency": "SEK"}) as market:
        market.streams.add("spot", flat=500)
        for rule in RULE, Rule(charges=(GRID,)):
            with pytest.raises(InputError, match="the market is in SEK"):
                market.streams.add("derived", base="spot", rule=rule)


@pytest.fixture
def trial(market, service, serving, clock, tmp_path):
    """Twenty minutes of an experiment whose arms are spot, real-time, and that as a full price."""
    file = charge_file(tmp_path, charge(GRID, "2027-01-01", None, 0.3))
    market.streams.add("retail", base="rt", rule=Rule(charges=(GRID,), vat=25), charges_file=file)
    market.assign(range(1, 7), "spot")
    arms = [
        {"name": name, "stream": name, "control": name == "spot"}
        for name in ("spot", "rt", "retail")
    ]
    design = write_design(tmp_path, arms=arms, start="2027-01-12T12:05", duration="15m")
    plan = market.experiments.apply(design)
    service.publish_imbalance(LATEST, 110, 50)
    serving.until(NOON + 20 * MINUTE)
    return plan


@pytest.mark.slow
def test_both_kinds_are_arms_in_the_exports_and_pass_the_audit(market, trial, ecogrid, tmp_path):
    for table in "slots", "imbalances":
        assert ecogrid(f"export {table} --experiment trial --out {tmp_path}/{table}.csv").code == 0
    slots, real_time = (
        read_csv(tmp_path / "slots.csv"),
        [*map(Decimal, ("686.5", "649.2", "611.9"))],
    )
    for arm, wanted in (
        ("rt", real_time),
        ("retail", [(price + 300) * Decimal("1.25") for price in real_time]),
    ):
        own = [row for row in slots if row["household"] == str(first_in(trial, arm))]
        assert [(row["arm"], Decimal(row["price"])) for row in own] == [(arm, p) for p in wanted]
    origins = read_csv(tmp_path / "imbalances.csv")
    assert [(row["stream"], row["added_by"]) for row in origins] == [("rt", "rt")] * 3 + [
        ("retail", "rt")
    ] * 3
    assert {datetime.fromisoformat(row["quarter_utc"]) for row in origins} == {LATEST}
    report = market.audit()
    assert (report.ok, report.final_prices) == (True, 15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("UPDATE imbalances SET spot_eur = '51'", "added, and the imbalance price"),
        ("UPDATE imbalances SET spot_eur = 'x'", "cannot be read"),
        ("UPDATE imbalances SET known = known + 3600000000", "not known by then"),
        ("DELETE FROM imbalances", "which is missing"),
    ],
)
def test_the_audit_finds_an_imbalance_row_that_was_changed(market, trial, edit, cause):
    with market.context.store.write() as db:
        db.execute(text(edit))
    assert cause in market.audit().problems[0]


def test_a_real_time_arm_is_not_taken_for_the_control_while_no_imbalance_is_known(
    market, serving, ecogrid, tmp_path
):
    market.streams.add("twin", base="spot", rule=Rule(maximum=5000))
    market.assign(range(1, 7), "spot")
    names = "spot", "rt", "twin"
    arms = [{"name": name, "stream": name, "control": name == "spot"} for name in names]
    said = ecogrid(f"experiment plan {write_design(tmp_path, arms=arms)}").err
    assert ("'twin' has the same prices" in said, "'rt'" in said) == (True, False)


@pytest.mark.slow
def test_on_postgresql_too(open_market, service, clock, postgres_url, tmp_path):
    service.publish_imbalance(LATEST, 110, 50)
    service.charges = [charge(GRID, "2027-01-01", None, 0.3)]
    with open_market(clock, store={"url": postgres_url}) as market:
        market.streams.add("spot", flat=500)
        market.streams.add("rt", base="spot", rule=Rule(imbalance=1, charges=(GRID,)))
        Serving(market).until(NOON)
        assert added(market) == [Decimal("523.80")]
        assert market.export.imbalances(tmp_path / "out.csv") == 1
        assert market.audit().ok
