"""JSON over HTTP: each operation of the draft is a POST to `/interop/` and its name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from pydantic import create_model

from ecogrid.gateways.http.problems import Problem
from ecogrid.gateways.interop.errors import ConflictError, NotAllowedError
from ecogrid.gateways.interop.node import Node
from ecogrid.gateways.interop.services import (
    constraints,
    contracts,
    events,
    feedback,
    optouts,
    programs,
    quotes,
    register,
    status,
    tenders,
    usage,
)
from ecogrid.gateways.interop.values import Id, Value
from ecogrid.gateways.interop.workers import Workers
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Party

PATH = "/interop/"
_CONFLICT = "It does not fit the object's present state, or passes a bound. Nothing was changed."


@dataclass(frozen=True, slots=True)
class Operation:
    name: str
    reply: str
    result: str
    """The reply's field that holds what the function returns."""
    function: Callable[..., object]

    @property
    def writes(self) -> bool:
        return not self.name.startswith(("EiRequest", "EiSend"))


_Op = Operation
SERVICES = {
    "EiRegister": (
        _Op("EiRegisterParty", "EiRegisteredParty", "registration", register.register),
        _Op("EiRequestRegistration", "EiSendRegistration", "registrations", register.request),
        _Op("EiCancelRegistration", "EiCanceledRegistration", "registration", register.cancel),
    ),
    "EiTender": (
        _Op("EiCreateTender", "EiCreatedTender", "tender", tenders.create),
        _Op("EiRequestTender", "EiSentTender", "tenders", tenders.request),
        _Op("EiAcceptTender", "EiAcceptedTender", "contract", tenders.accept),
        _Op("EiSendTender", "EiReceivedTender", "tenders", tenders.outstanding),
        _Op("EiCancelTender", "EiCanceledTender", "tender", tenders.cancel),
    ),
    "EiQuote": (
        _Op("EiCreateQuote", "EiCreatedQuote", "quote", quotes.create),
        _Op("EiCancelQuote", "EiCanceledQuote", "quote", quotes.cancel),
        _Op("EiRequestQuote", "EiSentQuote", "quotes", quotes.request),
        _Op("EiDistributeQuote", "EiDistributedQuote", "quote", quotes.distribute),
    ),
    "EiContract": (
        _Op("EiCreateContract", "EiCreatedContract", "contract", contracts.create),
        _Op("EiChangeContract", "EiChangedContract", "contract", contracts.change),
        _Op("EiCancelContract", "EiCanceledContract", "contract", contracts.cancel),
        _Op("EiRequestContract", "EiSentContract", "contracts", contracts.request),
    ),
    "EiUsage": (
        _Op("EiCreateUsage", "EiCreatedUsage", "usage", usage.create),
        _Op("EiChangeUsage", "EiChangedUsage", "usage", usage.change),
        _Op("EiCancelUsage", "EiCanceledUsage", "usage", usage.cancel),
        _Op("EiRequestUsage", "EiSentUsage", "usages", usage.request),
    ),
    "EiEvent": (
        _Op("EiCreateEvent", "EiCreateEventReply", "event", events.create),
        _Op("EiCreatedEvent", "EiCreatedEventReply", "answer", events.answer),
        _Op("EiChangeEvent", "EiChangedEvent", "event", events.change),
        _Op("EiCancelEvent", "EiCanceledEvent", "event", events.cancel),
        _Op("EiRequestEvent", "EiSentEvent", "events", events.request),
    ),
    "EiFeedback": (
        _Op("EiCreateFeedback", "EiCreateFeedbackReply", "feedback", feedback.create),
        _Op("EiCreatedFeedback", "EiCreatedFeedbackReply", "feedback", feedback.supply),
        _Op("EiCancelFeedback", "EiCanceledFeedback", "feedback", feedback.cancel),
        _Op("EiRequestResponseSched", "EiSentResponseSched", "schedule", status.response_schedule),
    ),
    "EiProgram": (
        _Op("EiRequestProgram", "EiSentProgram", "program", programs.request_program),
        _Op("EiCreateProgCall", "EiCreatedProgCall", "call", programs.create_call),
        _Op("EiCancelProgCall", "EiCanceledProgCall", "call", programs.cancel_call),
        _Op("EiRequestProgCall", "EiSentProgCall", "calls", programs.request_calls),
        _Op("EiDistributeProgCall", "EiDistributedProgCall", "call", programs.distribute_call),
    ),
    "EiConstraint": (
        _Op("EiCreateConstraint", "EiCreatedConstraint", "constraint", constraints.create),
        _Op("EiChangeConstraint", "EiChangedConstraint", "constraint", constraints.change),
        _Op("EiDeleteConstraint", "EiDeletedConstraint", "constraint", constraints.delete),
        _Op("EiRequestConstraint", "EiSentConstraint", "constraints", constraints.request),
    ),
    "EiOptout": (
        _Op("EiCreateOptoutState", "EiCreatedOptoutState", "optout", optouts.create),
        _Op("EiChangeOptoutState", "EiChangedOptoutState", "optout", optouts.change),
        _Op("EiDeleteOptoutState", "EiDeletedOptoutState", "optout", optouts.delete),
        _Op("EiRequestOptoutState", "EiSentOptoutState", "optouts", optouts.request),
    ),
    "EiStatus": (_Op("EiRequestStatus", "EiSentStatus", "status", status.request),),
}


def install(app: FastAPI, site: Site, node: Node, workers: Workers) -> None:
    def caller(request: Request) -> Party:
        party = site.logins.require(request)
        node.saw(party)
        return party

    for service, operations in SERVICES.items():
        for operation in operations:
            request_model, reply_model = _models(operation)
            app.post(
                PATH + operation.name,
                name=operation.name,
                summary=operation.name,
                description=inspect.getdoc(operation.function),
                tags=[service],
                response_model=reply_model,
                responses={409: {"model": Problem, "description": _CONFLICT}},
            )(_endpoint(node, workers, operation, caller, request_model, reply_model))


@cache
def _models(operation: Operation) -> tuple[type[Value], type[Value]]:
    signature = inspect.signature(operation.function)
    _call, *parameters = signature.parameters.values()
    request_id: Any = (Id, ...) if operation.writes else (Id | None, None)
    fields: dict[str, Any] = {"request_id": request_id} | {
        each.name: (each.annotation, ... if each.default is each.empty else each.default)
        for each in parameters
    }
    result: dict[str, Any] = {operation.result: (signature.return_annotation, ...)}
    return (
        create_model(operation.name, __base__=Value, **fields),
        create_model(operation.reply, __base__=Value, request_id=request_id, **result),
    )


def _endpoint(
    node: Node,
    workers: Workers,
    operation: Operation,
    caller: Callable[[Request], Party],
    request_model: Any,
    reply_model: type[Value],
) -> Callable[..., object]:
    def perform(party: Party, message: Value) -> str:
        arguments = dict(message)
        request_id = arguments.pop("request_id")
        with node.write(party) if operation.writes else node.read(party) as call:

            def act() -> str:
                result = {operation.result: operation.function(call, **arguments)}
                reply = reply_model.model_validate({"request_id": request_id, **result})
                return reply.model_dump_json(by_alias=True)

            if not operation.writes:
                return act()
            return call.once(request_id, operation.name + message.model_dump_json(), act)

    async def endpoint(
        message: request_model, party: Annotated[Party, Depends(caller)]
    ) -> Response:
        try:
            reply = await workers.run(perform, party, message)
        except NotAllowedError as error:
            raise HTTPException(403, str(error)) from None
        except ConflictError as error:
            raise HTTPException(409, str(error)) from None
        return Response(reply, media_type="application/json")

    return endpoint
