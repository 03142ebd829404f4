from dataclasses import dataclass

import pytest

from ecogrid.gateways.interop import records
from support.interop import at, period
from support.markets import HOUR, NOON

pytestmark = pytest.mark.slow


@dataclass
class Kind:
    name: str
    key: str
    says: dict
    wrong: dict

    def create(self, party, counterparty):
        intervals = [period(1, 2, **self.says)]
        return party(f"EiCreate{self.name}", counterparty=counterparty, intervals=intervals)

    def naming(self, posting):
        return {self.key: posting["id"]}


QUOTE = Kind("Quote", "quoteID", {"price": "-12.50"}, {"price": "NaN"})
CALL = Kind("ProgCall", "callID", {"level": 2}, {"level": 4})
either = pytest.mark.parametrize("kind", [QUOTE, CALL], ids=lambda kind: kind.name)


def test_a_ven_is_quoted_its_households_prices_across_a_planned_move(market, home):
    market.prices.set("spot", 0, start=NOON + HOUR, end=NOON + 2 * HOUR)
    market.assign(1, "peak", start=NOON + 3 * HOUR)
    spot, peak = home("EiRequestQuote")
    assert (spot["stream"], spot["currency"], spot["unit"]) == ("spot", "DKK", "MWh")
    expected = [period(0, 1, price="500"), period(1, 2, price="0"), period(2, 3, price="500")]
    assert spot["intervals"] == expected
    assert peak["intervals"] == [period(3, 36, price="2000")]


def test_program_calls_follow_the_thresholds_of_the_households_stream(market, home):
    market.prices.set("spot", 3000, start=NOON + HOUR, end=NOON + 2 * HOUR)
    program = home("EiRequestProgram")
    assert (program["responseUpperLimit"], program["responseNormalValue"]) == (3, 1)
    assert [level["fromPrice"] for level in program["levels"]] == [None, "1000", "3000"]
    (call,) = home("EiRequestProgCall")
    expected = [period(0, 1, level=1), period(1, 2, level=3), period(2, 36, level=1)]
    assert call["intervals"] == expected


def test_only_an_operator_asks_for_another_vens_program(home, neighbour, operator):
    neighbour.refused(403, "Only an operator", "EiRequestProgram", ven="home")
    assert operator("EiRequestProgram", ven="home") == home("EiRequestProgram")


def test_a_household_on_no_stream_is_quoted_nothing(vtn):
    party = vtn.party("unassigned", household=9)
    assert party("EiRequestQuote") == party("EiRequestProgCall") == []


@either
def test_only_its_two_parties_see_a_posting_and_only_its_maker_acts(kind, trader, home, neighbour):
    made = kind.create(trader, "home")
    assert made["intervals"] == [period(1, 2, **kind.says)]
    assert home(f"EiRequest{kind.name}")[1:] == trader(f"EiRequest{kind.name}") == [made]
    assert neighbour(f"EiRequest{kind.name}")[1:] == []
    neighbour.refused(404, "has no", f"EiRequest{kind.name}", **kind.naming(made))
    home.refused(404, "has no", f"EiCancel{kind.name}", **kind.naming(made))
    home.refused(404, "has no", f"EiDistribute{kind.name}", **kind.naming(made))
    trader.refused(409, "is for one", f"EiDistribute{kind.name}", **kind.naming(made))
    cancelled = trader(f"EiCancel{kind.name}", **kind.naming(made))
    assert cancelled["cancelled"] == at(0)
    assert trader(f"EiRequest{kind.name}") == []
    assert trader(f"EiRequest{kind.name}", ended=True) == [cancelled]


@either
def test_a_posting_for_everyone_is_seen_until_it_is_over(kind, clock, trader, home):
    made = kind.create(home, "*")
    assert trader(f"EiRequest{kind.name}") == [made]
    clock.advance(2 * HOUR)
    assert trader(f"EiRequest{kind.name}") == []
    home.refused(409, "or over", f"EiDistribute{kind.name}", **kind.naming(made))


@either
def test_a_posting_needs_a_counterparty_and_sound_intervals(kind, trader):
    def refused(status, words, counterparty, *intervals):
        fields = {"counterparty": counterparty, "intervals": intervals}
        trader.refused(status, words, f"EiCreate{kind.name}", **fields)

    good = period(1, 3, **kind.says)
    refused(404, "No party", "nobody", good)
    refused(409, "its own counterparty", "trader", good)
    refused(400, "is over", "*", period(-2, -1, **kind.says))
    refused(422, "overlap", "*", good, period(2, 4, **kind.says))
    refused(422, "must end", "*", period(2, 1, **kind.says))
    refused(422, "timezone", "*", good | {"start": "2027-01-12T12:00:00"})
    refused(422, "years", "*", good | {"end": "9999-12-31T23:59:59-12:00"})
    refused(422, next(iter(kind.wrong)), "*", good | kind.wrong)


def test_a_party_may_have_only_so_many_open_and_reads_them_in_pages(trader, monkeypatch):
    monkeypatch.setattr(records, "PAGE", 150)
    made = sorted(QUOTE.create(trader, "*")["id"] for _ in range(200))
    one_more = {"counterparty": "*", "intervals": [period(1, 2, price=1)]}
    trader.refused(409, "may have 200", "EiCreateQuote", **one_more)
    first = trader("EiRequestQuote")
    assert [each["id"] for each in first + trader("EiRequestQuote", after=first[-1]["id"])] == made
    trader("EiCancelQuote", quoteID=made[0])
    monkeypatch.setattr(records, "MAX_KEPT", 200)
    trader.refused(409, "keeps 200", "EiCreateQuote", **one_more)
