"""The five addresses of simple HTTP: who is calling, and which exchange its message begins."""

from functools import partial

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from ecogrid.errors import EcoGridError, InputError
from ecogrid.gateways.http.problems import problem
from ecogrid.gateways.interop.errors import NotAllowedError
from ecogrid.gateways.interop.node import Node
from ecogrid.gateways.interop.openadr import exchanges, writing
from ecogrid.gateways.interop.openadr.exchanges import EXCHANGES
from ecogrid.gateways.interop.openadr.polls import Polls, State
from ecogrid.gateways.interop.openadr.reading import Message, read_message
from ecogrid.gateways.interop.openadr.signatures import Signatures
from ecogrid.gateways.interop.services.register import wants_signatures
from ecogrid.gateways.interop.workers import Workers
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Party

PATH = "/OpenADR2/Simple/2.0b/"
_SERVICE_OF = {"oadrPoll": "OadrPoll"} | {name: each.service for name, each in EXCHANGES.items()}
_READ_ON_THE_LOOP_BYTES = 8192
_UNAVAILABLE = "The market cannot answer at the moment. Nothing was changed. Try again."


def install(site: Site, node: Node, workers: Workers) -> None:
    endpoint = _Endpoint(site, node, workers)
    for service in set(_SERVICE_OF.values()):
        site.direct[PATH + service] = partial(endpoint, service)


class _Endpoint:
    def __init__(self, site: Site, node: Node, workers: Workers) -> None:
        self._logins, self._node, self._workers = site.logins, node, workers
        self._polls, self._signatures = Polls(node), Signatures(node.market)

    async def __call__(self, service: str, scope: Scope, receive: Receive, send: Send) -> None:
        reply: Response
        try:
            data = (await receive())["body"]  # The guard has read it, and hands it on whole.
            body = await self._answer(service, Request(scope), data)
            reply = Response(body, media_type="application/xml")
        except HTTPException as refusal:
            reply = problem(refusal.status_code, refusal.detail, refusal.headers)
        except EcoGridError:  # What is wrong is the operator's to know, by an alarm.
            reply = problem(503, _UNAVAILABLE, {"Retry-After": "5"})
        await reply(scope, receive, send)

    async def _answer(self, service: str, request: Request, data: bytes) -> bytes:
        if request.method != "POST":
            raise HTTPException(405, "OpenADR messages are posted.", {"Allow": "POST"})
        state = await self._polls.state()
        settings, logins = self._node.settings, self._logins
        if settings.trust_ven_names:
            party = logins.identify(request, state.roll)
        else:
            party = logins.require(request, roll=state.roll)
        if party is not None and service == "OadrPoll" and self._polls.is_usual(party, data):
            return await self._poll(party, state, settings.always_sign)
        try:
            small = len(data) <= _READ_ON_THE_LOOP_BYTES
            message = read_message(data) if small else await self._workers.run(read_message, data)
        except InputError as error:
            raise HTTPException(400, str(error)) from None
        party = party or _named(message, state)
        sign = settings.always_sign or message.signed
        if party is not None:
            polls = (service, message.name) == ("OadrPoll", "oadrPoll")
            if polls and party.household is not None and _is_own(message, party):
                if small and not message.signed:
                    self._polls.note_usual(party, data)
                return await self._poll(party, state, sign)
            self._node.saw(party)
        return await self._workers.run(self._work, service, message, party, sign)

    async def _poll(self, ven: Party, state: State, sign: bool) -> bytes:
        self._node.saw(ven)
        message, wanted = await self._polls.answer(ven, state)
        signature = (
            await self._workers.run(self._signatures.sign, message) if sign or wanted else ""
        )
        return writing.payload(message, signature)

    def _work(self, service: str, message: Message, party: Party | None, sign: bool) -> bytes:
        try:
            reply = self._exchange(service, message, party)
        except InputError as error:
            reply = exchanges.refuse(self._node, message, exchanges.refusal(message, error))
        if sign or (party is not None and self._wants_signature(party)):
            return writing.payload(reply, self._signatures.sign(reply))
        return writing.payload(reply)

    def _exchange(self, service: str, message: Message, party: Party | None) -> str:
        if (proper := _SERVICE_OF.get(message.name)) != service:
            mend = f"Post it to {proper}." if proper else "This VTN takes no such message."
            detail = f"{message.name[:60]} does not go to {service}. {mend}"
            return writing.response(writing.Outcome(message.request_id, 453, detail), None)
        if party is None:
            if message.name != "oadrQueryRegistration":
                raise NotAllowedError("No VEN has that name. Add it with `ecogrid party add`.")
        elif party.household is None:
            raise NotAllowedError(f"A VEN is a party with a household, and {party.name} has none.")
        elif not _is_own(message, party):
            raise NotAllowedError("The message has the venID of another VEN.")
        exchange = EXCHANGES[message.name]
        with self._node.write(party) if exchange.writes else self._node.read(party) as call:
            return exchange.handle(call, message)

    def _wants_signature(self, party: Party) -> bool:
        with self._node.read(party) as call:
            return bool(wants_signatures(call, party))


def _named(message: Message, state: State) -> Party | None:
    """The VEN that a message with no login says it is from."""
    name = message.body.optional("oadr:oadrVenName") or message.ven_id
    party = state.by_id.get(name) or state.roll.by_name.get(name)
    return party if party is not None and party.household is not None else None


def _is_own(message: Message, party: Party) -> bool:
    """A VEN may register with any venID. It is told its own."""
    registers = message.name == "oadrCreatePartyRegistration"
    return registers or message.ven_id in ("", party.id, party.name)
