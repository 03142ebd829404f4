"""EiQuote: the market's prices for a household, and the parties' own quotes."""

from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.records import Records
from ecogrid.gateways.interop.services import postings
from ecogrid.gateways.interop.values import (
    Id,
    Intervals,
    PriceInterval,
    joined,
    since_time,
    whole_second,
)
from ecogrid.gateways.shared.upcoming_prices import Leg


class Quote(postings.Posting):
    currency: str
    unit: str = "MWh"
    intervals: tuple[PriceInterval, ...]
    """Where a price is unknown, there is a gap."""


QUOTES = Records("quote", Quote, postings.ends)


def create(call: Call, counterparty: Id, intervals: Intervals[PriceInterval]) -> Quote:
    """Quote prices to one party, or with `*` to all. A quote binds nobody."""
    currency = call.node.market.settings.market.currency
    return postings.create(call, QUOTES, counterparty, intervals, currency=currency)


def cancel(call: Call, quote_id: Id) -> Quote:
    """Cancel a quote of the caller's own, and take it off the broker."""
    return postings.cancel(call, QUOTES, quote_id)


def request(
    call: Call, quote_id: Id | None = None, after: Id | None = None, ended: bool = False
) -> list[Quote]:
    """The quotes by and for the caller. A VEN's begin with its household's prices from now on."""
    found, household = QUOTES.page(call, quote_id, after, ended), call.party().household
    if household is None or quote_id or after:
        return found
    return [*household_quotes(call, household), *found]


def distribute(call: Call, quote_id: Id) -> Quote:
    """Keep a quote of the caller's own on the broker, until it is cancelled or over."""
    return postings.distribute(call, QUOTES, quote_id)


def household_quotes(call: Call, household: int) -> list[Quote]:
    """One for each stay on a stream, up to the end of tomorrow."""
    legs = call.node.upcoming.of_household(household).legs
    return [quote for leg in legs if (quote := market_quote(call, leg)).intervals]


def market_quote(call: Call, leg: Leg) -> Quote:
    stream = leg.stream.announced
    return Quote(
        id=f"stream-{stream.id}",
        stream=stream.name,
        topic=postings.topic_of(call, QUOTES.kind, f"stream-{stream.id}"),
        currency=call.node.market.settings.market.currency,
        intervals=(*since_time(leg_prices(leg), call.now),),
    )


def leg_prices(leg: Leg) -> list[PriceInterval]:
    return joined(
        # The market has checked these, and a day can have hundreds.
        PriceInterval.model_construct(start=start, end=end, price=price.value)
        for price in leg.prices
        if (start := whole_second(price.start)) < (end := whole_second(price.end))
    )
