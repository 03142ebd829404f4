"""Writes the VTN's messages. Only `leaf` takes text; everything else joins markup."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache

from ecogrid.gateways.interop.event_book import EventStatus, status_of
from ecogrid.gateways.interop.openadr.contents import Content
from ecogrid.gateways.interop.openadr.deliveries import Delivery
from ecogrid.gateways.interop.openadr.reading import NAMESPACES
from ecogrid.gateways.interop.services.feedback import Feedback
from ecogrid.gateways.interop.values import LevelInterval, Period, device_level
from ecogrid.model.prices import convert_unit, format_value
from ecogrid.model.times import format_utc
from ecogrid.wire.text import text_element

ROOT_NAMESPACE = f'xmlns:oadr="{NAMESPACES["oadr"]}"'
_DECLARED = " ".join(f'xmlns:{p}="{name}"' for p, name in NAMESPACES.items() if p != "oadr")


@dataclass(frozen=True, slots=True)
class Outcome:
    """The `eiResponse` of a reply."""

    request_id: str
    code: int = 200
    description: str = "OK"

    def __str__(self) -> str:
        return tag(
            "ei:eiResponse",
            leaf("ei:responseCode", self.code),
            leaf("ei:responseDescription", self.description),
            leaf("pyld:requestID", self.request_id),
        )


def leaf(name: str, value: object) -> str:
    """None leaves the element out."""
    return "" if value is None else text_element(name, str(value))


def tag(name: str, *children: object) -> str:
    return f"<{name}>{''.join(map(str, children))}</{name}>"


def signed_object(name: str, *children: object) -> str:
    """A message, in the element that a signature covers."""
    return (
        f'<oadr:oadrSignedObject {ROOT_NAMESPACE} oadr:Id="oadrSignedObject">'
        f'<oadr:{name} {_DECLARED} ei:schemaVersion="2.0b">{"".join(map(str, children))}'
        f"</oadr:{name}></oadr:oadrSignedObject>"
    )


def payload(message: str, signature: str = "") -> bytes:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f"<oadr:oadrPayload {ROOT_NAMESPACE}>{signature}{message}</oadr:oadrPayload>"
    ).encode()


def response(outcome: Outcome, ven_id: str | None) -> str:
    return signed_object("oadrResponse", outcome, leaf("ei:venID", ven_id))


def created_registration(
    outcome: Outcome,
    vtn_id: str,
    poll_seconds: int,
    registration_id: str | None = None,
    ven_id: str | None = None,
) -> str:
    transport = tag("oadr:oadrTransport", leaf("oadr:oadrTransportName", "simpleHttp"))
    profile = leaf("oadr:oadrProfileName", "2.0b"), tag("oadr:oadrTransports", transport)
    return signed_object(
        "oadrCreatedPartyRegistration",
        outcome,
        leaf("ei:registrationID", registration_id),
        leaf("ei:venID", ven_id),
        leaf("ei:vtnID", vtn_id),
        tag("oadr:oadrProfiles", tag("oadr:oadrProfile", *profile)),
        _duration("oadr:oadrRequestedOadrPollFreq", poll_seconds),
    )


def report_request(feedback: Feedback) -> str:
    points = (
        tag("ei:specifierPayload", leaf("ei:rID", p.id), leaf("ei:readingType", "x-notApplicable"))
        for p in feedback.points
    )
    return tag(
        "oadr:oadrReportRequest",
        leaf("ei:reportRequestID", feedback.id),
        tag(
            "ei:reportSpecifier",
            leaf("ei:reportSpecifierID", feedback.report),
            _duration("xcal:granularity", feedback.every_seconds),
            _duration("ei:reportBackDuration", feedback.every_seconds),
            *points,
        ),
    )


def event(
    delivery: Delivery,
    content: Content | None,
    *,
    ven_id: str,
    context: str,
    currency: str,
    now: datetime,
) -> str:
    """With no `content`, the event is cancelled, and asks for the normal level.

    The operator's events overlap the prices, which they may only in a market context of their own.
    """
    context = context if delivery.of_prices else f"{context}:events"
    period = Period(start=delivery.start, end=delivery.ends)
    source = content.event if content else None
    notice, recovery = (source.notice_seconds, source.recovery_seconds) if source else (0, 0)
    status = status_of(period, notice, now) if content else EventStatus.CANCELLED
    descriptor = tag(
        "ei:eventDescriptor",
        leaf("ei:eventID", delivery.event_id),
        leaf("ei:modificationNumber", delivery.modification),
        leaf("ei:modificationDateTime", format_utc(delivery.modified)),
        leaf("ei:modificationReason", (source and source.modification_reason) or None),
        leaf("ei:priority", delivery.priority),
        tag("ei:eiMarketContext", leaf("emix:marketContext", context)),
        # The profile has it renewed whenever anything in the event changes.
        leaf("ei:createdDateTime", format_utc(delivery.modified)),
        leaf("ei:eventStatus", status),
        leaf("ei:testEvent", "true" if delivery.test else "false"),
        leaf("ei:vtnComment", (source and source.comment) or None),
    )
    properties = tag(
        "xcal:properties",
        _when(period.start, period.end),
        _duration("ei:x-eiNotification", notice),
        _duration("ei:x-eiRecovery", recovery) if recovery else "",
    )
    return tag(
        "oadr:oadrEvent",
        tag(
            "ei:eiEvent",
            descriptor,
            tag("ei:eiActivePeriod", properties, tag("xcal:components")),
            tag("ei:eiEventSignals", *(s.at(now) for s in _signals(content, period, currency))),
            tag("ei:eiTarget", leaf("ei:venID", ven_id)),
        ),
        leaf("oadr:oadrResponseRequired", "always"),
    )


class _Signal:
    """Written out once, but for its current value."""

    def __init__(
        self,
        name: str,
        kind: str,
        values: Sequence[tuple[Period, Decimal]],
        unit: str,
        inactive: Decimal | None,
    ) -> None:
        intervals = (_interval(n, p.end - p.start, value) for n, (p, value) in enumerate(values))
        self._values, self._inactive = values, inactive
        self._lasting = (
            tag("strm:intervals", *intervals)
            + leaf("ei:signalName", name)
            + leaf("ei:signalType", kind)
            + leaf("ei:signalID", kind)
            + unit
        )

    def at(self, now: datetime) -> str:
        value = next((v for p, v in self._values if p.start <= now < p.end), self._inactive)
        current = "" if value is None else tag("ei:currentValue", _float(value))
        return tag("ei:eiEventSignal", self._lasting, current)


@lru_cache(maxsize=64)  # Every VEN of a stream is sent the same.
def _signals(content: Content | None, period: Period, currency: str) -> Sequence[_Signal]:
    signals, levels = [], content.levels if content else ()
    if content and content.prices:
        unit = tag(
            "oadr:currencyPerKWh",
            leaf("oadr:itemDescription", "currencyPerKWh"),
            leaf("oadr:itemUnits", currency),
            leaf("scale:siScaleCode", "none"),
        )
        # Time passing within its first interval does not modify an event of prices.
        first, *later = content.prices
        levels = [levels[0].but(start=period.start), *levels[1:]]
        prices: list[tuple[Period, Decimal]] = [
            (each, convert_unit(each.price, "MWh", "kWh"))
            for each in (first.but(start=period.start), *later)
        ]
        signals.append(_Signal("ELECTRICITY_PRICE", "price", prices, unit, None))
    signals.append(_Signal("SIMPLE", "level", _levels(levels, period), "", Decimal(0)))
    return signals


def _levels(levels: Iterable[LevelInterval], period: Period) -> list[tuple[Period, Decimal]]:
    """A signal's intervals must fill its event, so gaps get the normal level."""
    values: list[tuple[Period, Decimal]] = []
    reached = period.start
    for interval in levels:
        if reached < interval.start:
            values.append((Period(start=reached, end=interval.start), Decimal(0)))
        values.append((interval, Decimal(device_level(interval.level))))
        reached = interval.end
    return values or [(period, Decimal(0))]


def _interval(position: int, length: timedelta, value: Decimal) -> str:
    """It follows the one before. The profile gives an event's interval no start of its own."""
    return tag(
        "ei:interval",
        _duration("xcal:duration", length // timedelta(seconds=1)),
        tag("xcal:uid", leaf("xcal:text", position)),
        tag("ei:signalPayload", _float(value)),
    )


def _float(value: Decimal) -> str:
    return tag("ei:payloadFloat", leaf("ei:value", format_value(value)))


def _when(start: datetime, end: datetime) -> str:
    begins = tag("xcal:dtstart", leaf("xcal:date-time", format_utc(start)))
    return begins + _duration("xcal:duration", (end - start) // timedelta(seconds=1))


def _duration(name: str, seconds: int) -> str:
    return tag(name, leaf("xcal:duration", f"PT{seconds}S"))
