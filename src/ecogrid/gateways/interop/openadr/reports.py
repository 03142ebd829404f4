"""EiReport over the feedback service: what a VEN offers, what it is asked, and its readings."""

import secrets
from collections.abc import Iterator, Sequence
from datetime import timedelta
from decimal import Decimal

from ecogrid.errors import InputError, NotFoundError
from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.openadr import writing
from ecogrid.gateways.interop.openadr.deliveries import PATIENCE
from ecogrid.gateways.interop.openadr.reading import Message, Part
from ecogrid.gateways.interop.openadr.writing import Outcome, leaf, signed_object
from ecogrid.gateways.interop.readings import Reading
from ecogrid.gateways.interop.records import Record, Records
from ecogrid.gateways.interop.services import feedback
from ecogrid.gateways.interop.services.feedback import FEEDBACK, OFFERS, Feedback, Offer, Point
from ecogrid.gateways.interop.values import Id
from ecogrid.market.parties import Party

_EXPONENTS = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0}
_EXPONENTS |= {"k": 3, "M": 6, "G": 9, "T": 12}
_UNUSABLE = ("No Quality", "Quality Bad")
_START, _DURATION = "xcal:dtstart/xcal:date-time", "xcal:duration/xcal:duration"
_SECOND = timedelta(seconds=1)


class Inquiry(Record):
    """A VEN has asked which reports the VTN offers."""

    request_id: Id


INQUIRIES = Records("inquiry", Inquiry, lambda _: None)


def register(call: Call, message: Message) -> str:
    ven = call.ven()
    offers: dict[str, Offer] = {}
    taken: set[tuple[str, str]] = set()
    for report in message.body.all("oadr:oadrReport"):
        name = report.text("ei:reportSpecifierID")
        # Green Button data is a feed of its own kind, not readings of points.
        if "GREENBUTTON" not in report.optional("ei:reportName"):
            points = (*(_point(each, taken) for each in report.all("oadr:oadrReportDescription")),)
            offers[name] = Offer(id=OFFERS.id_for(ven, name), report=name, points=points)
    feedback.offer(call, [offer for offer in offers.values() if offer.points])
    first = [
        _tell(call, each)
        for each in untold(call, awaited(call, [ven])[ven.id])[:1]
        if not each.cancelled
    ]
    return signed_object(
        "oadrRegisteredReport",
        Outcome(message.request_id),
        *map(writing.report_request, first),
        leaf("ei:venID", ven.id),
    )


def untold(call: Call, requests: list[Feedback]) -> list[Feedback]:
    """The requests and cancellations that the VEN is still to hear of."""
    return [
        each
        for each in requests
        if each.told is None or not each.told <= call.now < each.told + PATIENCE
    ]


def awaited(call: Call, vens: Sequence[Party]) -> dict[str, list[Feedback]]:
    """By party id."""
    found = FEEDBACK.of_each(call, vens)
    return {
        ven.id: [f for f in found[ven.id] if f.report and (f.cancelled or not f.confirmed)]
        for ven in vens
    }


def create(call: Call, message: Message) -> str:
    """The VTN has no reports. A VEN that asks which it has is told so at its next poll."""
    ven = call.ven()
    for asked in message.body.all("oadr:oadrReportRequest"):
        if (name := asked.text("*/ei:reportSpecifierID")) != "METADATA":
            raise NotFoundError(f"This VTN offers no report {name!r}, nor any other.")
        request_id = asked.text("ei:reportRequestID")
        INQUIRIES.put(call, ven, Inquiry(id=INQUIRIES.id_for(ven, ""), request_id=request_id))
    pending = writing.tag("oadr:oadrPendingReports")
    return signed_object(
        "oadrCreatedReport", Outcome(message.request_id), pending, leaf("ei:venID", ven.id)
    )


def cancel(call: Call, message: Message) -> str:
    raise NotFoundError("This VTN sends no reports, so there is none to cancel.")


def offer_none(call: Call, ven: Party, inquiry: Inquiry) -> str:
    INQUIRIES.remove(call, inquiry)
    return signed_object(
        "oadrRegisterReport",
        leaf("pyld:requestID", f"request-{secrets.token_hex(8)}"),
        leaf("ei:venID", ven.id),
        leaf("ei:reportRequestID", inquiry.request_id),
    )


def tell(call: Call, ven: Party, each: Feedback) -> str:
    """One to a message, because openleadr mixes up the points of several."""
    request_id = leaf("pyld:requestID", f"request-{secrets.token_hex(8)}")
    ven_id = leaf("ei:venID", ven.id)
    if _tell(call, each).cancelled:
        which = leaf("ei:reportRequestID", each.id), leaf("pyld:reportToFollow", "false")
        return signed_object("oadrCancelReport", request_id, *which, ven_id)
    return signed_object("oadrCreateReport", request_id, writing.report_request(each), ven_id)


def created(call: Call, message: Message) -> str:
    ven, body = call.ven(), message.body
    if body.optional("ei:eiResponse/ei:responseCode").startswith("2"):
        for pending in body.all("oadr:oadrPendingReports/ei:reportRequestID"):
            if found := FEEDBACK.find(call, ven, pending.optional(".")):
                feedback.confirm(call, found)
    return writing.response(Outcome(message.request_id), ven.id)


def update(call: Call, message: Message) -> str:
    ven = call.ven()
    for report in message.body.all("oadr:oadrReport"):
        asked = FEEDBACK.own(call, ven, report.text("ei:reportRequestID"))
        if asked.cancelled and asked.told and call.now >= asked.told + PATIENCE:
            FEEDBACK.replace(call, asked.but(told=None))  # The cancellation was lost.
        feedback.supply(call, asked.id, (*_readings(report, asked),))
    return signed_object("oadrUpdatedReport", Outcome(message.request_id), leaf("ei:venID", ven.id))


def _tell(call: Call, each: Feedback) -> Feedback:
    return FEEDBACK.replace(call, each.but(told=call.now))


def _point(description: Part, taken: set[tuple[str, str]]) -> Point:
    """No two points get the same resource and measure, under which their readings are kept."""
    scale = description.optional("*/scale:siScaleCode") or "none"
    if scale not in _EXPONENTS:
        raise InputError(f"{scale[:20]!r} is not a scale. Use one of {', '.join(_EXPONENTS)}.")
    name, rate = description.text("ei:rID"), "oadr:oadrSamplingRate/oadr:oadr{}Period"
    resource = description.optional("*/ei:resourceID") or description.optional("*/*/{*}mrid")
    # The type tells a meter's register, `reading`, from what was used in an interval, `usage`.
    quantity, kind = description.optional("*/{*}itemDescription"), description.text("ei:reportType")
    measure = f"{quantity} {kind}".strip()
    while (resource, measure) in taken:
        measure += f" {name}"
    taken.add((resource, measure))
    return Point(
        id=name,
        resource=resource,
        measure=measure,
        unit=description.optional("*/{*}itemUnits"),
        exponent=_EXPONENTS[scale],
        min_seconds=description.duration(rate.format("Min")) // _SECOND,
        max_seconds=description.duration(rate.format("Max")) // _SECOND,
    )


def _readings(report: Part, asked: Feedback) -> Iterator[Reading]:
    points, start = {point.id: point for point in asked.points}, report.time(_START)
    for interval in report.all("strm:intervals/ei:interval"):
        # An interval with no start of its own follows the one before.
        if (start := interval.time(_START) or start) is None:
            raise InputError("The report has an interval with no start. Give it a dtstart.")
        end = start + interval.duration(_DURATION)
        for payload in interval.all("oadr:oadrReportPayload"):
            if (point := points.get(name := payload.text("ei:rID"))) is None:
                raise NotFoundError(f"The report {asked.id} has no point {name!r}.")
            if (value := _value(payload)) is not None:
                yield Reading(
                    resource=point.resource,
                    measure=point.measure,
                    unit=point.unit,
                    start=start,
                    end=end if end > start else None,
                    value=value.scaleb(point.exponent),
                )
        if end.year >= 2200:
            raise InputError("The report's intervals run on for centuries. Check their durations.")
        start = end


def _value(payload: Part) -> Decimal | None:
    """None where the VEN says that it has no usable value."""
    if payload.optional("oadr:oadrDataQuality").startswith(_UNUSABLE):
        return None
    if payload.optional(online := "oadr:oadrPayloadResourceStatus/oadr:oadrOnline"):
        return Decimal(payload.flag(online))
    value = payload.number("ei:payloadFloat/ei:value")
    if value.is_finite() and abs(value.adjusted()) > 400:
        raise InputError("A reading is beyond the range of a float.")
    return value if value.is_finite() else None
