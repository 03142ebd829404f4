"""What each of a VEN's messages does, and what it is answered with."""

import hashlib
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from lxml import etree

from ecogrid.errors import InputError, NotFoundError
from ecogrid.gateways.interop import restores
from ecogrid.gateways.interop.errors import ConflictError, NotAllowedError
from ecogrid.gateways.interop.node import Call, Node, check_modification
from ecogrid.gateways.interop.openadr import deliveries, reports, writing
from ecogrid.gateways.interop.openadr.contents import whole_of
from ecogrid.gateways.interop.openadr.reading import Message, Part
from ecogrid.gateways.interop.openadr.writing import Outcome, leaf, signed_object
from ecogrid.gateways.interop.services import events, optouts, register
from ecogrid.gateways.interop.services.events import OptType
from ecogrid.gateways.interop.values import Period
from ecogrid.market.parties import Party

_FURTHER_NOTICE = datetime(2199, 1, 1, tzinfo=UTC)
_OUT_OF_SEQUENCE = "450"
_VERSION = "ei:qualifiedEventID/ei:modificationNumber"
_CODES = ((NotAllowedError, 463), (NotFoundError, 452), (ConflictError, 450), (InputError, 454))


def query_registration(call: Call, message: Message) -> str:
    found = register.registration_of(call, call.caller) if call.caller else None
    return _registration(call.node, Outcome(message.request_id), found)


def create_registration(call: Call, message: Message) -> str:
    body = message.body
    asked = body.text("oadr:oadrProfileName"), body.text("oadr:oadrTransportName")
    if asked != ("2.0b", "simpleHttp") or body.optional("oadr:oadrHttpPullModel") in ("false", "0"):
        raise InputError("This VTN offers only the profile 2.0b, over simpleHttp, by pull.")
    registration = register.register(call, body.flag("oadr:oadrXmlSignature"))
    return _registration(call.node, Outcome(message.request_id), registration)


def cancel_registration(call: Call, message: Message) -> str:
    assert call.caller is not None
    registration_id = message.body.text("ei:registrationID")
    if call.is_registered(call.caller.id):  # Otherwise it is a retry.
        register.cancel(call, registration_id)
    return signed_object(
        "oadrCanceledPartyRegistration",
        Outcome(message.request_id),
        leaf("ei:registrationID", registration_id),
        leaf("ei:venID", call.caller.id),
    )


def acknowledge(call: Call, message: Message) -> str:
    return writing.response(Outcome(message.request_id), call.caller.id if call.caller else None)


def request_event(call: Call, message: Message) -> str:
    ven, body = call.ven(), message.body
    plan = deliveries.plans(call, [ven])[ven.id]
    if body.optional("pyld:replyLimit"):
        plan = replace(plan, events=plan.events[: body.count("pyld:replyLimit")])
    (sent,) = deliveries.record_sent(call, [plan])
    return distribution(call, ven, sent, Outcome(message.request_id))


def distribution(call: Call, ven: Party, plan: deliveries.Plan, outcome: Outcome | None) -> str:
    """It lists every event, since a VEN takes one that is left out as cancelled."""
    market = call.node.market.settings.market
    return signed_object(
        "oadrDistributeEvent",
        outcome or "",
        leaf("pyld:requestID", f"request-{secrets.token_hex(8)}"),
        leaf("ei:vtnID", call.node.vtn_id),
        *(
            writing.event(
                delivery,
                content,
                ven_id=ven.id,
                context=f"urn:ecogrid:{market.id}",
                currency=market.currency,
                now=call.now,
            )
            for delivery, content in plan.events
        ),
    )


def created_event(call: Call, message: Message) -> str:
    """One answer that is out of date does not undo the others beside it."""
    ven, outcome = call.ven(), Outcome(message.request_id)
    answers: dict[tuple[str, int], OptType] = {}
    for answer in message.body.all("ei:eventResponses/ei:eventResponse"):
        opt_type, number = _opt_type(answer), answer.count("*/ei:modificationNumber")
        code = answer.optional("ei:responseCode")
        try:
            delivery = deliveries.find(call, ven, answer.text("*/ei:eventID"))
            check_modification("event", delivery.modification, number)
        except (NotFoundError, ConflictError) as error:
            outcome = refusal(message, error)
            continue
        if not delivery.confirmed:
            deliveries.save(call, [delivery._replace(confirmed=True)])
            if code == _OUT_OF_SEQUENCE and delivery.digest:
                restores.doubt(call, ven.id)
        refused = code.startswith(("4", "5"))  # Then its optType is no choice of the household's.
        if delivery.source_modification is not None and delivery.digest and not refused:
            version = whole_of(delivery.source), delivery.source_modification
            if answers.get(version) is not OptType.OUT:  # Out of one part is out of the event.
                answers[version] = opt_type
    for version, opt_type in answers.items():
        # If the event has changed since, the next poll brings that, and it is answered again.
        with suppress(NotFoundError, ConflictError):
            events.answer(call, *version, opt_type)
    return writing.response(outcome, ven.id)


def create_opt(call: Call, message: Message) -> str:
    ven, body = call.ven(), message.body
    name = body.text("ei:optID")

    def act() -> str:
        event_id = body.optional("ei:qualifiedEventID/ei:eventID")
        sent = deliveries.find(call, ven, event_id) if event_id else None
        # An earlier version will do: a VEN's wish must not be lost because a price has changed.
        if sent and body.optional(_VERSION) and body.count(_VERSION) > sent.modification:
            check_modification("event", sent.modification, body.count(_VERSION))
        resources, assets = _targets(body, ven)
        schedule = [*map(_available, body.all("xcal:vavailability/*/xcal:available/*"))]
        if not (sent or schedule):
            schedule = [Period(start=call.now, end=_FURTHER_NOTICE)]
        state = optouts.OptState(
            opt_type=_opt_type(body),
            event_id=whole_of(sent.source) if sent else None,
            schedule=(*schedule,),
            reason=body.optional("ei:optReason"),
            resources=resources,
            assets=assets,
        )
        until = sent.ends if sent else None
        for entry in events.select_events(call, state.event_id) if state.event_id else ():
            until = max(until or call.now, entry.event.intervals[-1].end)  # It may have parts.
        optouts.put(call, name, state, until)
        return signed_object("oadrCreatedOpt", Outcome(message.request_id), leaf("ei:optID", name))

    # Some VENs repeat their requestIDs or leave them empty, so a retry is known by its content.
    digest = hashlib.sha256(etree.tostring(body.element)).hexdigest()
    return call.once(f"oadrCreateOpt {digest}", digest, act)


def cancel_opt(call: Call, message: Message) -> str:
    name = message.body.text("ei:optID")
    try:
        optouts.delete(call, optouts.OPTOUTS.id_for(call.ven(), name))
    except NotFoundError:
        raise NotFoundError(f"This VEN has made no opt {name!r}.") from None
    return signed_object("oadrCanceledOpt", Outcome(message.request_id), leaf("ei:optID", name))


@dataclass(frozen=True, slots=True)
class Exchange:
    service: str
    handle: Callable[[Call, Message], str]
    reply: str = "oadrResponse"
    writes: bool = True


EXCHANGES = {
    "oadrQueryRegistration": Exchange(
        "EiRegisterParty", query_registration, "oadrCreatedPartyRegistration", writes=False
    ),
    "oadrCreatePartyRegistration": Exchange(
        "EiRegisterParty", create_registration, "oadrCreatedPartyRegistration"
    ),
    "oadrCancelPartyRegistration": Exchange(
        "EiRegisterParty", cancel_registration, "oadrCanceledPartyRegistration"
    ),
    "oadrResponse": Exchange("EiRegisterParty", acknowledge, writes=False),
    "oadrRequestEvent": Exchange("EiEvent", request_event),
    "oadrCreatedEvent": Exchange("EiEvent", created_event),
    "oadrCreateOpt": Exchange("EiOpt", create_opt, "oadrCreatedOpt"),
    "oadrCancelOpt": Exchange("EiOpt", cancel_opt, "oadrCanceledOpt"),
    "oadrRegisterReport": Exchange("EiReport", reports.register, "oadrRegisteredReport"),
    "oadrCreateReport": Exchange("EiReport", reports.create, "oadrCreatedReport"),
    "oadrCancelReport": Exchange("EiReport", reports.cancel, "oadrCanceledReport", writes=False),
    "oadrCreatedReport": Exchange("EiReport", reports.created),
    "oadrUpdateReport": Exchange("EiReport", reports.update, "oadrUpdatedReport"),
    "oadrCanceledReport": Exchange("EiReport", acknowledge, writes=False),
    "oadrRegisteredReport": Exchange("EiReport", acknowledge, writes=False),
}


def refusal(message: Message, error: InputError) -> Outcome:
    code = next(code for kind, code in _CODES if isinstance(error, kind))
    return Outcome(message.request_id, code, str(error))


def refuse(node: Node, message: Message, outcome: Outcome) -> str:
    """In the reply that the VEN waits for. A refused request for events lists none, since an
    empty list would cancel them all."""
    reply = EXCHANGES[message.name].reply if message.name in EXCHANGES else "oadrResponse"
    if reply == "oadrCreatedPartyRegistration":
        return _registration(node, outcome, None)
    if reply in ("oadrCreatedReport", "oadrCanceledReport"):
        return signed_object(reply, outcome, writing.tag("oadr:oadrPendingReports"))
    name = leaf("ei:optID", message.body.optional("ei:optID")) if reply == "oadrCreatedOpt" else ""
    return signed_object(reply, outcome, name)


def _registration(node: Node, outcome: Outcome, found: register.Registration | None) -> str:
    ids = (found.id, found.party_id) if found else (None, None)
    return writing.created_registration(outcome, node.vtn_id, node.settings.poll_seconds, *ids)


def _opt_type(part: Part) -> OptType:
    if (text := part.text("ei:optType")) not in tuple(OptType):
        raise InputError(f"The optType must be optIn or optOut, and is {text!r}.")
    return OptType(text)


def _targets(body: Part, ven: Party) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The resources and assets that an opt is for. With neither, it is for the whole VEN."""
    resources, assets = [], []
    for target in (*body.all("ei:eiTarget/*"), *body.all("oadr:oadrDeviceClass/*")):
        kind = etree.QName(target.element).localname
        if kind == "resourceID":
            resources.append(target.text("."))
        elif kind == "endDeviceAsset":
            assets.append(target.text("{*}mrid"))
        elif kind != "venID":
            raise InputError(f"An opt cannot be for a {kind[:60]}. Name resources or assets.")
        elif target.optional(".") not in ("", ven.id, ven.name):
            raise NotAllowedError("The opt is for another VEN.")
    return (*resources,), (*assets,)


def _available(properties: Part) -> Period:
    """A duration of zero is until further notice."""
    if (start := properties.time("xcal:dtstart/xcal:date-time")) is None:
        raise InputError("Each period of an opt needs a dtstart.")
    duration = properties.duration("xcal:duration/xcal:duration")
    return Period(start=start, end=start + duration if duration else _FURTHER_NOTICE)
