"""Runs a heat pump in the twelve cheapest quarters that are known of each day.

python heat_pump.py mqtt://127.0.0.1:1883 trust.pem 77777
"""

import asyncio
import sys
from datetime import UTC, datetime, timedelta

from ecogrid import AsyncSubscriber, EcoGridError, Price, Trust

QUARTER = timedelta(minutes=15)
QUARTERS_A_DAY = 12


def plan(quarters: list[Price], heated: set[datetime], now: datetime) -> list[datetime]:
    """The starts of the quarters in which to run for the rest of today, by this machine's zone."""
    today = now.astimezone().date()
    done = sum(start.astimezone().date() == today and start + QUARTER <= now for start in heated)
    left = [quarter for quarter in quarters if quarter.start.astimezone().date() == today]
    cheapest = sorted(left, key=lambda quarter: quarter.value)[: max(0, QUARTERS_A_DAY - done)]
    return sorted(quarter.start for quarter in cheapest)


async def control(market: AsyncSubscriber, household: int) -> None:
    heated: set[datetime] = set()
    last = None
    while True:
        try:
            quarters = await market.forecast(household, step=QUARTER)
        except EcoGridError:  # The membership has expired.
            quarters = []
        now = datetime.now(UTC)
        if quarters and quarters[0].start <= now:
            starts = plan(quarters, heated, now)
            running = quarters[0].start in starts
            if running:
                heated.add(quarters[0].start)
            times = " ".join(f"{start.astimezone():%H:%M}" for start in starts)
            order = f"{'on' if running else 'off'}, planned: {times}"
        else:
            order = "thermostat: the price is unknown"
        if order != last:
            print(last := order, flush=True)  # Switch the heat pump here.
        # A new price, a move or an outage is an event. The timeout is for the passing of time.
        await market.next_event(timeout=10)


async def main(url: str, trust: Trust, household: int) -> None:
    async with AsyncSubscriber(url, trust, [household], state_dir="state") as market:
        await control(market, household)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], Trust.from_file(sys.argv[2]), int(sys.argv[3])))
