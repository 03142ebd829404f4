"""What the researcher says about files of readings."""

from dataclasses import dataclass
from datetime import timedelta

from ecogrid.errors import InputError
from ecogrid.model.times import find_zone
from ecogrid.sources.readings.labels import find_unit


@dataclass(frozen=True, slots=True)
class ReadingOptions:
    """Options fill in what a file leaves open. They never overrule what it states."""

    timezone: str | None = None
    unit: str | None = None
    resolution: timedelta | None = None
    date_order: str | None = None
    decimal: str | None = None
    value_column: str | None = None
    household: str | None = None
    """Whose readings they are, in a file that does not say."""
    sheet: str | None = None
    default_timezone: str | None = None

    def __post_init__(self) -> None:
        if self.timezone is not None:
            find_zone(self.timezone)
        if self.unit is not None and find_unit(self.unit) is None:
            raise InputError(f"{self.unit!r} is not a unit of readings. Use kWh, Wh, MWh, kW or W.")
        if self.resolution is not None and not 1 <= self.resolution.total_seconds() <= 366 * 86_400:
            raise InputError("The resolution is out of range. Give one such as 15m or 1h.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.decimal!r} is not a decimal mark. Use a point or a comma.")
