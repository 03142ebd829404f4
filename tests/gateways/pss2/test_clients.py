import json
from contextlib import contextmanager
from datetime import timedelta

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event, select

from ecogrid.gateways.app import serving
from ecogrid.gateways.pss2 import tables
from ecogrid.gateways.pss2.clients import read_clients
from ecogrid.market.errors import StoreError
from support.devices import Device, SoapFaultError
from support.environment import wait_until
from support.markets import HOUR, MINUTE, NOON, create_market, http_client, run, series
from support.serving import alarm, metrics, stocked_market
from support.web import answering, login

pytestmark = pytest.mark.slow

SECOND = timedelta(seconds=1)


@pytest.fixture
def polling(market):
    """Each use is one run of the server, with a device of household 1."""
    market.streams.add("spot", flat="612.345678")
    market.assign(1, "spot")
    pair = login(market, "pump", household=1)

    @contextmanager
    def run_once():
        with answering(market) as http:
            yield Device(http, pair)

    return run_once


def only(market):
    (client,) = read_clients(market).clients
    return client


def test_an_echo_confirms_delivery_across_a_restart(tmp_path, clock, store):
    with stocked_market(tmp_path, clock=clock, store=store) as market:
        pair = login(market, "pump", household=77777)
        with answering(market) as http:
            last = Device(http, pair).price(-1)
        assert (only(market).last_confirmed, only(market).problems) == (None, ())
        clock.advance(MINUTE)
        market.assign(77777, "peak")
        with answering(market) as http:
            assert Device(http, pair).price(last) == 2
        client = only(market)
        assert (client.last_confirmed, client.last_echo) == (NOON + MINUTE, 0.75)
        assert (client.interval_seconds, client.problems) == (60, ())


def test_a_mismatch_shows_until_an_echo_is_right_and_is_counted(market, clock, polling):
    seen = []
    for echo in (0, "NaN", 0.5, "0.612346"):
        with polling() as pump:
            pump.price(echo)
        seen.append((only(market).problems, only(market).mismatches))
        clock.advance(MINUTE)
    assert seen == [((), 0), (("mismatch",), 1), (("mismatch",), 2), ((), 2)]


@pytest.mark.parametrize(
    ("damage", "problems"),
    [
        (lambda entries: entries, ()),
        (lambda entries: [(date.replace(microsecond=0), value) for date, value in entries], ()),
        (lambda entries: entries[:-1], ("mismatch",)),
        (lambda entries: [(date + HOUR, value) for date, value in entries], ("mismatch",)),
        (lambda entries: [(date, value + 0.001) for date, value in entries], ("mismatch",)),
    ],
    ids=["whole", "in whole seconds", "cut short", "in local time", "other prices"],
)
def test_a_schedules_entries_are_part_of_its_echo(market, clock, polling, damage, problems):
    market.streams.add("peak", flat=2000)
    market.assign(1, "peak", start=NOON + HOUR + SECOND / 3, end=NOON + 2 * HOUR)
    with polling() as pump:
        current, entries = pump.schedule()
        clock.advance(MINUTE)
        pump.schedule((current, damage(entries)))
    assert only(market).problems == problems


def test_a_fault_leaves_the_last_answer_to_be_echoed(market, clock, polling):
    market.unassign(1, start=NOON + MINUTE, end=NOON + 2 * MINUTE)
    with polling() as pump:
        last = pump.price()
        clock.advance(MINUTE)
        with pytest.raises(SoapFaultError):
            pump.price(last)
        clock.advance(MINUTE)
        pump.price(last)
    assert (only(market).interval_seconds, only(market).mismatches) == (60, 0)


@pytest.mark.parametrize(
    ("seconds", "problems"), [(49, ("too_fast",)), (50, ()), (300, ()), (301, ("too_slow",))]
)
def test_polls_are_50_to_300_s_apart_however_many_calls_each_has(
    market, clock, polling, seconds, problems
):
    with polling() as pump:
        for pause in (0, seconds):
            clock.advance(pause * SECOND)
            pump.price(), pump.schedule(), pump.pending()
    assert (only(market).interval_seconds, only(market).problems) == (seconds, problems)


def test_a_client_is_silent_after_300_s_and_one_that_never_polled_is_not(market, clock, polling):
    login(market, "reads-json", household=1)
    with polling() as pump:
        pump.price()
    clock.advance(300 * SECOND)
    assert only(market).problems == ()
    clock.advance(SECOND)
    assert only(market).problems == ("silent",)


def test_a_clock_set_back_is_no_clients_fault(market, clock, polling):
    with polling() as pump:
        clock.advance(2 * MINUTE)
        last = pump.price()
        clock.advance(-MINUTE)
        pump.price(last)
    assert only(market).problems == ()


def test_a_removed_party_leaves_no_record(market, polling):
    with polling() as pump:
        pump.price()
    with polling() as pump:
        pump.price()
        market.parties.remove("pump")
    with market.context.store.read() as db:
        assert db.execute(select(tables.polls)).all() == []


def test_polls_are_written_together_and_not_as_they_are_answered(market, polling):
    commits = []
    with polling() as pump:
        event.listen(market.context.store.engine, "commit", commits.append)
        for _ in range(20):
            pump.price(0)
        assert commits == []
    assert (len(commits), only(market).mismatches) == (1, 19)


def test_polls_are_answered_and_kept_while_they_cannot_be_written(market, monkeypatch):
    market.streams.add("spot")
    market.prices.put("spot", series(NOON, HOUR, 100))
    market.assign(1, "spot")
    pair = login(market, "pump", household=1)

    def full(*_):
        raise StoreError("The disk is full.")

    with serving(market) as site, http_client(market.directory.root) as http:
        with monkeypatch.context() as patch:
            patch.setattr("ecogrid.gateways.pss2.recorder.insert_rows", full)
            assert Device(http, pair).price() == 0.1
            assert "disk is full" in alarm(site.service.alarms.current, "job record of polls")
        wait_until(lambda: read_clients(market).total == 1, "the poll to be written")


def test_status_the_api_and_the_metrics_show_the_same_troubles(tmp_path):
    with (
        stocked_market(tmp_path) as market,
        serving(market),
        http_client(tmp_path) as http,
    ):
        Device(http, login(market, "a-calm", household=77777)).price()
        hasty = Device(http, login(market, "hasty", household=77777))
        hasty.price(), hasty.price(0.5)
        wait_until(lambda: metrics(tmp_path)["ecogrid_pss2_mismatches_total",], "the mismatch")
        listed, measured = http.get("/api/clients").json(), metrics(tmp_path)
        shown = json.loads(run("--dir", tmp_path, "status", "--json").out)["polling"]
        text = run("--dir", tmp_path, "status")
    for found in (listed, shown):
        assert (found["total"], found["troubled"]) == (2, 1)
        clients = [(each["name"], each["household"], each["problems"]) for each in found["clients"]]
        assert clients == [("hasty", 77777, ["mismatch", "too_fast"]), ("a-calm", 77777, [])]
    for problem, clients in {"mismatch": 1, "too_fast": 1, "too_slow": 0, "silent": 0}.items():
        assert measured["ecogrid_pss2_troubled_clients", problem] == clients
    assert measured["ecogrid_pss2_polls_total", "getPrice"] == 3
    assert "2 clients: 1 mismatch, 1 too fast" in text.out
    assert ("hasty" in text.out, "a-calm" in text.out, text.code) == (True, False, 0)


def test_the_migrations_make_the_table_that_the_code_uses(tmp_path, store):
    with create_market(tmp_path, store=store) as market:
        assert read_clients(market).total == 0
        market.context.store.migrate(tables.MIGRATIONS, tables.VERSION_TABLE)
        ours = {"include_name": lambda name, kind, _: kind != "table" or name == "pss2_polls"}
        with market.context.store.read() as db:
            context = MigrationContext.configure(db, opts=ours)
            assert compare_metadata(context, tables.metadata) == []
