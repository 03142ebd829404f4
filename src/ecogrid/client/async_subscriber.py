"""A live view of a market, for an optimizer that runs on asyncio."""

import asyncio
import inspect
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, Self

from ecogrid.client.events import Event
from ecogrid.client.subscriber import Subscriber
from ecogrid.model.membership import Membership
from ecogrid.model.prices import Price
from ecogrid.model.streams import Stream
from ecogrid.wire.trust import Trust


class AsyncSubscriber:
    """A `Subscriber` whose answers are awaited. It takes the same arguments.

        async with AsyncSubscriber("mqtt://127.0.0.1:1883", trust, households=[77777]) as market:
            await market.forecast(77777)
            async for event in market: ...

    Whatever may wait or compute runs on another thread. An event leaves the queue only on the loop,
    in the step that returns it, so a cancelled wait loses none. Use it from one loop.
    """

    def __init__(
        self, url: str, trust: Trust, households: Iterable[int] | None = None, **options: Any
    ) -> None:
        self._subscriber = Subscriber(url, trust, households, **options)
        self._news = asyncio.Event()
        self._closed = False

    __signature__ = inspect.signature(Subscriber)

    async def start(self) -> Self:
        """Connect, and return once membership is known. If that fails, close and raise why."""
        loop = asyncio.get_running_loop()

        def wake() -> None:
            with suppress(RuntimeError):  # The loop has ended, and nobody closed the subscriber.
                loop.call_soon_threadsafe(self._news.set)

        self._subscriber.wake_with(wake)
        try:
            await asyncio.to_thread(self._subscriber.start)
        except BaseException:
            await self.close()
            raise
        return self

    async def close(self) -> None:
        """Disconnect. Iteration ends once the events that are already queued have been read."""
        closing = asyncio.get_running_loop().run_in_executor(None, self._subscriber.close)
        closing.add_done_callback(self._end_waits)
        await asyncio.shield(closing)

    async def __aenter__(self) -> Self:
        return await self.start()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return repr(self._subscriber).replace("<", "<Async", 1)

    @property
    def streams(self) -> tuple[Stream, ...]:
        """Every stream that is announced. It is at hand, and so is not awaited."""
        return self._subscriber.streams

    @property
    def portfolio(self) -> tuple[int, ...] | None:
        """The party's households as last announced. None for the whole market."""
        return self._subscriber.portfolio

    async def behind(self) -> bool:
        """Whether answers have stopped, because the membership cannot be shown to be current."""
        return await asyncio.to_thread(lambda: self._subscriber.behind)

    async def resolve(self, household: int, at: datetime | None = None) -> Stream | None:
        """The stream that a household follows at an instant, by default now."""
        return await asyncio.to_thread(self._subscriber.resolve, household, at)

    async def resolve_many(
        self, households: Iterable[int], at: datetime | None = None
    ) -> list[Stream | None]:
        """`resolve` for a fleet, in the order given, all from the same announcements."""
        return await asyncio.to_thread(self._subscriber.resolve_many, households, at)

    async def timeline(self, household: int) -> list[Membership]:
        """A household's announced memberships, in order of time."""
        return await asyncio.to_thread(self._subscriber.timeline, household)

    async def price(self, household: int, at: datetime | None = None) -> Price | None:
        """The final price of a household at an instant, by default now. None if it is unknown."""
        return await asyncio.to_thread(self._subscriber.price, household, at)

    async def forecast(
        self, household: int, step: timedelta | None = None, until: datetime | None = None
    ) -> list[Price]:
        """The best known prices from now on, as `Subscriber.forecast` gives them."""
        return await asyncio.to_thread(self._subscriber.forecast, household, step, until)

    async def next_event(self, timeout: float | None = None) -> Event | None:
        """The next event. None after `timeout` seconds without one, or when closed."""
        # A long queue must not keep the loop's other tasks from running.
        await asyncio.sleep(0)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while (event := self._subscriber.next_event(0)) is None and not self._closed:
                    self._news.clear()
                    await self._news.wait()
                return event
        return None

    def __aiter__(self) -> Self:
        # No generator: a cancelled `anext` would end it for good.
        return self

    async def __anext__(self) -> Event:
        if event := await self.next_event():
            return event
        raise StopAsyncIteration

    def _end_waits(self, _: object) -> None:
        self._closed = True
        self._news.set()
