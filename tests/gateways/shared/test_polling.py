from concurrent.futures import ThreadPoolExecutor

import pytest

from ecogrid.gateways.shared.upcoming_prices import UpcomingPrices
from ecogrid.market.errors import StoreError
from support.devices import JSON_PATH, Device, SoapFaultError
from support.web import answering, login


def test_polls_that_come_together_each_get_their_own_answer(market):
    logins = []
    for household in range(1, 13):
        market.streams.add(f"s{household}", flat=household * 1000)
        market.assign(household, f"s{household}")
        logins.append(login(market, f"d{household}", household=household))
    with answering(market) as http, ThreadPoolExecutor(13) as pool:

        def price(pair):
            try:
                return Device(http, pair).price()
            except SoapFaultError as fault:
                return str(fault)[:3]

        answers = list(pool.map(price, [*logins, ("d1", "wrong")] * 8))
    assert answers == [*range(1, 13), "401"] * 8


@pytest.mark.parametrize("error", [StoreError("db.internal is down."), KeyError("db.internal")])
def test_a_failure_is_a_fault_that_hides_its_cause_and_the_next_poll_is_answered(
    market, monkeypatch, error
):
    market.streams.add("spot", flat=750)
    market.assign(1, "spot")
    pair = login(market, "pump", household=1)

    def fail(*_):
        raise error

    with answering(market) as http:
        with monkeypatch.context() as patch:
            patch.setattr(UpcomingPrices, "of_households", fail)
            with pytest.raises(SoapFaultError, match=r"^500 Server: The market cannot answer at"):
                Device(http, pair).price()
            reply = http.get(JSON_PATH, auth=pair)
        assert reply.status_code == 503
        assert "db.internal" not in reply.text
        assert Device(http, pair).price() == 0.75
