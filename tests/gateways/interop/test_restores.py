import shutil
import sqlite3
from contextlib import closing

import pytest

from ecogrid.market.market import Market
from ecogrid.market.setup.backup import back_up
from support.interop import Vtn
from support.markets import MINUTE


def number(events):
    return events["prices-1"].version()[1]


def copy_store(source, target):
    with closing(sqlite3.connect(source)) as live, closing(sqlite3.connect(target)) as copy:
        live.backup(copy)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["backup", "copy of the directory", "store alone"])
def test_modification_numbers_go_on_rising_after_a_restore(tmp_path, market, clock, vtn, ven, way):
    ven.news()
    saved = tmp_path / "saved"
    if way == "backup":
        back_up(market.context, saved)
    else:
        shutil.copytree(market.directory.root, saved, ignore=shutil.ignore_patterns("market.db*"))
        copy_store(market.directory.database, saved / "market.db")
    for price in (1, 2, 3):
        market.streams.edit("spot", flat=price)
        held = number(ven.news())
    vtn.close()
    clock.advance(MINUTE)
    if way == "store alone":
        copy_store(saved / "market.db", market.directory.database)
        saved = market.directory.root
    with Market.open(saved, clock=clock) as restored, closing(Vtn(restored)) as ven.party.vtn:
        events = ven.news()
        assert events["prices-1"].signal("ELECTRICITY_PRICE")[0][2] == "0.500"
        assert number(events) > held == 3
        restored.assign(1, "peak")
        assert number(ven.news()) == number(events) + 1


def test_a_ven_that_calls_an_event_out_of_sequence_gets_a_higher_number(ven):
    assert number(ven.poll().events()) == 0
    ven.answer(("prices-1", 0, "optOut"), code=450)
    assert number(ven.news()) > 1_000_000
    assert ven.is_quiet()
