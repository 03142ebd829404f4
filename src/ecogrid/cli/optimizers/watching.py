"""A subscriber's state and events, one to a line, for people or as JSON."""

import re
from dataclasses import fields
from datetime import tzinfo

from ecogrid.cli.console import count, local_time, print_json, say
from ecogrid.client import events
from ecogrid.client.households import Households
from ecogrid.client.subscriber import Subscriber
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.model.prices import Price, format_value
from ecogrid.model.streams import Stream


def show_household(market: Subscriber, household: int, zone: tzinfo, *, as_json: bool) -> None:
    now = SYSTEM_CLOCK.now()
    stream, price = market.resolve(household, now), market.price(household, now)
    if as_json:
        state = {"household": household, "stream": _plain(stream), "price": price}
        print_json({"event": "state", "at": now} | state, one_line=True)
        return
    priced = f": {_price_text(price, zone)}" if stream else ""
    say(f"{local_time(now, zone)}  Household {household} follows {_name(stream)}{priced}")


def show_event(event: events.Event, zone: tzinfo, *, as_json: bool) -> None:
    if as_json:
        kind = re.sub(r"(?<=.)(?=[A-Z])", "_", type(event).__name__).lower()
        details = {field.name: _plain(getattr(event, field.name)) for field in fields(event)}
        print_json({"event": kind} | details, one_line=True)
    else:
        say(f"{local_time(event.at, zone)}  {describe(event, zone)}")


def describe(event: events.Event, zone: tzinfo) -> str:
    match event:
        case events.PriceChanged(stream=stream, price=price):
            return f"{stream.name}: {_price_text(price, zone)}"
        case events.PriceUnknown(stream=stream):
            return f"{stream.name}: {_price_text(None, zone)}"
        case events.StreamSwitched(household=household, old=old, stream=new):
            return f"Household {household} switched from {_name(old)} to {_name(new)}"
        case events.MessageRefused(topic=topic, error=error):
            return f"Refused a message on {topic}. {error}"
        case events.LinkLost(reason=reason, broker=broker):
            return f"No link to {broker}. {reason}"
        case events.LinkRestored(broker=broker):
            return f"The link to {broker} is restored"
        case events.MembershipExpired():
            return "The membership has expired: nothing is known until a new announcement comes"
        case events.MembershipBehind(reason=reason):
            return f"The membership is behind: nothing is known until it has caught up. {reason}"
        case events.MembershipRestored():
            return "The membership is known again"
        case events.PortfolioChanged(added=added, removed=removed):
            return (
                f"The portfolio gained {count(len(added), 'household')}, and lost {len(removed):,}"
            )
        case events.StateNotSaved(reason=reason):
            return reason
        case events.EventsDropped(count=dropped):
            return f"Dropped {count(dropped, 'event')} that could not be printed in time"
    return type(event).__name__


def _plain(value: object) -> object:
    if isinstance(value, Households):
        return list(value)
    if isinstance(value, Stream):
        return value.name
    return str(value) if isinstance(value, Exception) else value


def _name(stream: Stream | None) -> str:
    return stream.name if stream else "no stream"


def _price_text(price: Price | None, zone: tzinfo) -> str:
    if price is None:
        return "price unknown"
    layer = f" ({price.layer})" if price.layer else ""
    amount = f"{format_value(price.value)} {price.currency}/{price.unit}"
    return f"{amount} until {local_time(price.end, zone)}{layer}"
