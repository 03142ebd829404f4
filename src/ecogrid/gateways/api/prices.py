"""A stream's prices: reading them, and taking new ones from a market engine."""

from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from ecogrid.errors import InputError
from ecogrid.gateways.api.forms import Answer, GivenTime, SlotPrice, check_span
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Party, Role
from ecogrid.market.prices.layers import Prices
from ecogrid.market.prices.schedules import daily_span
from ecogrid.model.prices import Layer, Price

LONGEST_SPAN = timedelta(days=31)
MOST_SLOTS = 10_000


class SentPrice(SlotPrice):
    issued: datetime
    delivered: datetime | None
    """When the broker first gave it back. If it never did, no optimizer can be known to have it."""


class StreamPrices(Answer):
    stream: str
    currency: str
    start: datetime
    end: datetime
    schedule: list[SlotPrice]
    """The price that applies at each time, at its source's resolution. It may have gaps."""
    sent: list[SentPrice]
    """The slots from `sent_from` on that have been issued as final."""
    sent_from: datetime
    """Later than `start` only where the span has more than 10,000 slots."""


class _Posted(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class PostedPrice(_Posted):
    start: GivenTime
    """The start of a slot."""
    end: GivenTime | None = None
    """The end of a slot. By default the price lasts one slot."""
    value: Decimal = Field(examples=["412.50"])
    """As text it is kept digit for digit. A JSON number is exact up to 15 digits."""


class PostedPrices(_Posted):
    stream: str
    layer: Literal["realtime", "forecast"]
    unit: Literal["MWh", "kWh"] = "MWh"
    currency: str | None = None
    """If it is given, it must be the market's."""
    prices: list[PostedPrice] = Field(min_length=1, max_length=MOST_SLOTS)
    reason: str | None = Field(default=None, max_length=1000)
    """For the log."""


class PriceChange(Answer):
    change: int | None
    """Its number in the log, unless the stream already had these prices."""
    start: datetime
    end: datetime
    final_slots: int
    """How many slots keep another price, because it had already been sent as final."""
    warnings: list[str]
    """Of a price that is implausible or masked by a higher layer, or of slots left with none."""


def add_routes(router: APIRouter, site: Site) -> None:
    market, settings = site.market, site.market.settings.market

    @router.get("/prices")
    def get_prices(
        stream: Annotated[str, Query(description="The stream's name.")],
        start: Annotated[GivenTime | None, Query(description="By default, today's start.")] = None,
        end: Annotated[
            GivenTime | None, Query(description="By default, the end of the day after `start`.")
        ] = None,
    ) -> StreamPrices:
        """A stream's prices over at most 31 days."""
        now = market.clock.now()
        start = start or daily_span(now, settings)[0]
        end = end or daily_span(start, settings)[2]
        check_span(start, end, LONGEST_SPAN)
        sent_from = max(start, min(end, now + 2 * settings.slot) - MOST_SLOTS * settings.slot)
        sent = [
            SentPrice(**vars(SlotPrice.of(one.price)), issued=one.issued, delivered=one.delivered)
            for one in market.prices.sent(stream, sent_from, end)
        ]
        return StreamPrices(
            stream=stream,
            currency=settings.currency,
            start=start,
            end=end,
            schedule=[SlotPrice.of(price) for price in market.prices.schedule(stream, start, end)],
            sent=sent,
            sent_from=sent_from,
        )


def add_posting(router: APIRouter, site: Site) -> None:
    context, settings = site.market.context, site.market.settings.market

    def operator(request: Request) -> Party:
        return site.logins.require(request, Role.OPERATOR)

    def prices_as(party: Party) -> Prices:
        return Prices(replace(context, who=f"party {party.name}"))

    @router.post("/prices")
    def post_prices(
        posted: PostedPrices, party: Annotated[Party, Depends(operator)]
    ) -> PriceChange:
        """Set real-time or forecast prices: all of them, or none.

        It needs an operator's login, on loopback too. Posting the same prices again changes
        nothing, so it is safe to retry.
        """
        currency = settings.currency
        if posted.currency is not None and posted.currency.upper() != currency:
            raise InputError(
                f"The prices are in {posted.currency!r}, and the market is in {currency}. "
                "Convert them first."
            )
        prices = [
            Price(p.start, p.end or p.start + settings.slot, p.value, currency, posted.unit)
            for p in posted.prices
        ]
        check_span(min(p.start for p in prices), max(p.end for p in prices), LONGEST_SPAN)
        change = prices_as(party).put(posted.stream, prices, posted.layer, reason=posted.reason)
        return PriceChange.model_validate(change)

    @router.delete("/prices")
    def delete_prices(
        party: Annotated[Party, Depends(operator)],
        stream: Annotated[str, Query(description="The stream's name.")],
        start: Annotated[GivenTime, Query(description="In the first slot to clear.")],
        end: Annotated[GivenTime, Query(description="The end, which is not included.")],
        layer: Annotated[Layer, Query(description="The layer to clear.")] = Layer.REALTIME,
        reason: Annotated[str | None, Query(max_length=1000, description="For the log.")] = None,
    ) -> PriceChange:
        """Remove one layer's prices from a span, so that the layer below applies.

        It needs an operator's login, on loopback too. Prices sent as final stay.
        """
        check_span(start, end, LONGEST_SPAN)
        change = prices_as(party).clear(stream, start, end, layer, reason=reason)
        return PriceChange.model_validate(change)
