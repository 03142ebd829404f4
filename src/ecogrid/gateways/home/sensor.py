"""What Home Assistant is told of the price sensor, and on which topics. No I/O, no clock."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import pairwise

from ecogrid.errors import InputError
from ecogrid.gateways.home.forecasts import entries, per_kwh
from ecogrid.model.prices import Price, clip, format_value, gaps
from ecogrid.model.resampling import QUARTER, resample
from ecogrid.model.times import day_start, floor_time

ONLINE, OFFLINE = "online", "offline"
EXPIRY_SECONDS = 45
"""How long the broker keeps a price, and Home Assistant after it. The two can add up."""
# The recorder drops attributes of over 16,384 bytes, and Home Assistant adds its own to ours.
_ATTRIBUTE_BYTES = 16_384 - 512
_DECIMALS = 6


@dataclass(frozen=True, slots=True)
class Sensor:
    node: str
    """Unique in the home, and the same after a restart: Home Assistant files the history by it."""
    device_name: str
    discovery_prefix: str = "homeassistant"

    def __post_init__(self) -> None:
        prefix = self.discovery_prefix
        if not (all(prefix.split("/")) and prefix.isprintable()) or set(prefix) & set("+#$ "):
            raise InputError(
                f"{prefix!r} is not a discovery prefix. Home Assistant's default is homeassistant."
            )

    @property
    def config_topic(self) -> str:
        return f"{self.discovery_prefix}/sensor/ecogrid_{self.node}/config"

    def topic(self, name: str) -> str:
        return f"ecogrid/{self.node}/{name}"

    def config(self, currency: str | None) -> str:
        """There is no device class: `monetary` is for sums of money, and allows no mean."""
        config = {
            "name": "Electricity price",
            "unique_id": f"ecogrid_{self.node}_price",
            "state_topic": self.topic("price"),
            "json_attributes_topic": self.topic("attributes"),
            "availability_topic": self.topic("availability"),
            "expire_after": EXPIRY_SECONDS,
            "state_class": "measurement",
            "icon": "mdi:cash-clock",
            "device": {
                "identifiers": [f"ecogrid_{self.node}"],
                "name": self.device_name,
                "manufacturer": "ecogrid",
                "model": "relay",
            },
        }
        return json.dumps(config | ({"unit_of_measurement": f"{currency}/kWh"} if currency else {}))


def state(price: Price) -> str:
    return format_value(Decimal(repr(per_kwh(price))))


def attributes(
    price: Price | None, past: Sequence[Price], ahead: Sequence[Price], now: datetime, zone: tzinfo
) -> str:
    """Today's and tomorrow's quarters by the calendar of `zone`, within the recorder's limit.

    Times are in UTC, because two days of quarters with an offset do not fit.
    """
    today = now.astimezone(zone).date()
    start, midnight, end = (day_start(today + timedelta(days=n), zone) for n in range(3))
    ended = resample(clip(past, start, floor_time(now, QUARTER)), start, QUARTER)
    quarters = [*ended, *resample(ahead, now, QUARTER, end)]
    # EV Smart Charging takes the step from the first two starts, so the past yields to a gap there.
    for first, second in pairwise(quarters.copy()):
        if first.end > now or (first.end == second.start and first.start.minute != 45):
            break
        del quarters[0]
    for decimals in range(_DECIMALS, -1, -1):
        document = {
            "current_price": price and per_kwh(price),
            "raw_today": entries([q for q in quarters if q.start < midnight], decimals),
            "raw_tomorrow": entries([q for q in quarters if q.start >= midnight], decimals),
            "tomorrow_valid": not gaps(quarters, midnight, end),
        }
        text = json.dumps(document, separators=(",", ":"))
        if len(text) <= _ATTRIBUTE_BYTES:
            break
    return text
