import asyncio
import inspect
import socket
import threading
from contextlib import suppress

import pytest

from ecogrid import LinkLost, MessageRefused, PriceChanged, Subscriber
from ecogrid.client.async_subscriber import AsyncSubscriber
from ecogrid.exceptions import BrokerError
from support.environment import free_port
from support.signing import HOUR, NOW, series
from support.subscribing import PATIENT, await_event, values

pytestmark = pytest.mark.slow


@pytest.fixture
def a(stage):
    a = stage.priced("a", 100)
    stage.prices(a, "daily", series(NOW, [100, 200], HOUR))
    stage.announce([(77777, a, NOW, None)])
    return a


def subscriber(stage, url=None, **options):
    usual = {"clock": stage.clock, "topic_prefix": stage.prefix}
    usual |= {"timeout": PATIENT, "grace": PATIENT}
    return AsyncSubscriber(url or stage.broker.url, stage.signs.trust, [77777], **usual | options)


def test_it_takes_and_offers_what_a_subscriber_does():
    assert inspect.signature(AsyncSubscriber) == inspect.signature(Subscriber)
    offered = {name for name in vars(Subscriber) if not name.startswith("_")}
    assert offered - set(vars(AsyncSubscriber)) == {"wake_with"}


def test_answers_are_awaited_and_closing_ends_an_iteration_that_waits(stage, a):
    async def main():
        async with subscriber(stage) as market:
            assert (await market.resolve(77777), await market.resolve_many([77777])) == (a, [a])
            assert [each.stream for each in await market.timeline(77777)] == [a]
            assert ((await market.price(77777)).value, await market.behind()) == (100, False)
            assert values(await market.forecast(77777, step=HOUR / 2)) == [100, 100, 200, 200]
            assert isinstance(await anext(market), PriceChanged)
            assert await market.next_event(timeout=0.01) is None

            async def rest():
                return [event async for event in market]

            reader = asyncio.create_task(rest())
            await asyncio.sleep(0.01)
        assert await reader == []

    asyncio.run(main())


def test_a_wait_that_is_cancelled_at_any_step_loses_no_event(stage, a):
    async def main():
        async with subscriber(stage) as market:
            await anext(market)
            for steps in range(6):
                wait = asyncio.ensure_future(anext(market))
                for _ in range(3):
                    await asyncio.sleep(0)
                # The loop stands still until the event has been queued and has asked it to wake.
                woken, queue = threading.Event(), market._subscriber._events
                wake = queue.wake
                queue.wake = lambda wake=wake, woken=woken: (wake(), woken.set())
                stage.send(a.rtm_topic, b"no price %d" % steps)
                assert woken.wait(PATIENT)
                for _ in range(steps):
                    await asyncio.sleep(0)
                cancelled = wait.cancel()
                with suppress(asyncio.CancelledError):
                    await wait
                event = await market.next_event(0) if cancelled else wait.result()
                assert isinstance(event, MessageRefused)
                yield cancelled

    async def outcomes():
        return {cancelled async for cancelled in main()}

    assert asyncio.run(outcomes()) == {True, False}


def test_the_loop_runs_while_it_starts_and_a_cancelled_start_lets_go(stage, a, tmp_path):
    async def main():
        with socket.create_server(("127.0.0.1", 0)) as mute:
            mute.setblocking(False)
            url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
            starting = asyncio.create_task(subscriber(stage, url, state_dir=tmp_path).start())
            connection, _ = await asyncio.get_running_loop().sock_accept(mute)
            assert starting.cancel()
            connection.close()
        with pytest.raises(asyncio.CancelledError):
            await starting
        async with subscriber(stage, state_dir=tmp_path) as market:
            assert await market.resolve(77777) == a

    asyncio.run(main())


def test_a_start_that_fails_raises_why(stage):
    with pytest.raises(BrokerError, match="Check the URL"):
        asyncio.run(subscriber(stage, f"mqtt://127.0.0.1:{free_port()}", timeout=0.1).start())


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "mute"])
def test_with_stored_messages_a_start_in_an_outage_does_not_wait(stage, a, tmp_path, listening):
    stage.subscribe(state_dir=tmp_path).close()
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        down = f"mqtt://127.0.0.1:{port.getsockname()[1]}"
        options = {"url_map": {stage.broker.url: down}, "grace": 0.2 if listening else 3600}
        market = stage.subscribe(url=down, state_dir=tmp_path, timeout=3600, **options)
        assert market.price(77777).value == 100
    assert await_event(market, LinkLost).broker == down
