"""What the operator says about a price file, and how that is weighed against what the file says."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from decimal import Decimal

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency, parse_unit, parse_value
from ecogrid.model.times import find_zone
from ecogrid.sources.areas import matching, with_country
from ecogrid.sources.prices.money import Money, read_money

_LISTED = 60


@dataclass(frozen=True, slots=True)
class PriceOptions:
    """Options fill in what a file leaves open. They never overrule what it states."""

    area: str | None = None
    currency: str | None = None
    """The currency wanted; also that of a file which names none, unless there is a `rate`."""
    timezone: str | None = None
    unit: str | None = None
    """`MWh` or `kWh`, or with its money, such as `p/kWh`."""
    time_column: str | None = None
    end_column: str | None = None
    price_column: str | None = None
    sheet: str | None = None
    rate: Decimal | None = None
    """How much of `currency` one unit of the file's currency buys."""
    file_currency: str | None = None
    resolution: timedelta | None = None
    date_order: str | None = None
    decimal: str | None = None
    default_area: str | None = None
    default_timezone: str | None = None
    currency_is_default: bool = False
    """Whether `currency` is the market's, and nobody has said that it is the file's."""

    def __post_init__(self) -> None:
        for name, parse in (
            ("currency", parse_currency),
            ("file_currency", parse_currency),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, parse(value))
        if self.unit is not None and not self.money.unit:
            object.__setattr__(self, "unit", parse_unit(self.unit))
        if self.timezone is not None:
            find_zone(self.timezone)
        if self.rate is not None and not (self.rate.is_finite() and parse_value(self.rate) > 0):
            raise InputError(f"The rate {self.rate} is not above zero. Give one such as 7.46.")
        if self.resolution is not None and not timedelta(0) < self.resolution <= timedelta(366):
            raise InputError("The resolution is out of range. Give one such as 15m or 1h.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.decimal!r} is not a decimal mark. Use a point or a comma.")

    @property
    def money(self) -> Money:
        """What `unit` says."""
        return read_money(self.unit or "")

    def zone(self) -> tzinfo:
        """The zone of times that name none."""
        if name := self.timezone or self.default_timezone:
            return find_zone(name)
        raise InputError(
            "The file's times name no time zone. "
            "Give it with --timezone, such as Europe/Copenhagen or UTC."
        )

    def choose_area(self, areas: Collection[str]) -> str | None:
        """The one of the file's areas to read."""
        if not areas:
            return None
        wanted = self.area or self.default_area
        if wanted and (found := matching(areas, wanted)):
            return found
        if len(areas) == 1 and not self.area:
            return next(iter(areas))
        listed = ", ".join(map(with_country, sorted(areas)[:_LISTED]))
        cause = f"no prices for {wanted}, only for" if wanted else "prices for several areas:"
        raise InputError(f"The file has {cause} {listed}. Choose one with --area.")

    def choose_currency(self, stated: Collection[str]) -> str:
        """The one of the file's currencies to read, before any conversion."""
        if not stated and (told := self.money.currency):
            stated = [told]
        if self.rate is not None and self.currency is None:
            raise InputError("A rate needs the currency to convert to. Give it with --currency.")
        if not stated:
            stated = [self._unstated_currency()]
        listed = " and ".join(sorted(stated))
        if self.file_currency and self.file_currency not in stated:
            raise InputError(
                f"The file's prices are in {listed}, not {self.file_currency}. "
                "Leave out the --file-currency or --currency that says so."
            )
        choices = [self.file_currency, self.currency, "EUR", *(stated if len(stated) == 1 else ())]
        chosen = next((choice for choice in choices if choice in stated), None)
        if chosen is None:
            raise InputError(
                f"The file has prices in {listed}. Choose one with "
                f"{'--file-currency' if self.rate else '--currency'}."
            )
        if self.currency not in (None, chosen) and self.rate is None:
            raise InputError(
                f"The prices are in {chosen}, not {self.currency}. To convert them, give the rate "
                f"({self.currency} for one {chosen}) with --rate."
            )
        return chosen

    def choose_unit(self, stated: str | None) -> str:
        told = self.money.unit or self.unit
        if stated and told and stated != told:
            raise InputError(f"The prices are per {stated}, not {told}. Leave out --unit.")
        return stated or told or "MWh"

    def assumptions(self, stated: Collection[str]) -> list[str]:
        """A warning, if neither the file nor the operator names the currency."""
        if stated or self.file_currency or self.money.currency or not self.currency_is_default:
            return []
        return [
            f"The file names no currency, so the market's, {self.currency}, is assumed. "
            "If that is wrong, give --currency and --rate."
        ]

    def _unstated_currency(self) -> str:
        if self.file_currency:
            return self.file_currency
        if self.currency and self.rate is None:
            return self.currency
        option = "--currency" if self.rate is None else "--file-currency"
        raise InputError(f"The file does not name its currency. Give it with {option}.")
