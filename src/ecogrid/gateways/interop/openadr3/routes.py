"""The REST interface. The token alone says which household is meant."""

import base64
import re
from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote

from fastapi import FastAPI
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from ecogrid.errors import EcoGridError
from ecogrid.gateways.interop.node import Node
from ecogrid.gateways.interop.openadr3 import objects, tokens
from ecogrid.gateways.interop.openadr3.notifier import Notifier
from ecogrid.gateways.interop.openadr3.objects import PROGRAM, Json
from ecogrid.gateways.interop.workers import Workers
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Party

PATH = "/openadr3/3.1.0"
_LONGEST_PAGE = 50
_COLLECTIONS = ("programs", "events", "vens", "reports", "subscriptions", "resources")
_FILTERS = {"events": "programID", "vens": "venName"}
_UNAVAILABLE = "The market cannot answer at the moment. Try again."


def install(app: FastAPI, site: Site, node: Node, workers: Workers) -> None:
    notifier = Notifier(node, site.service)
    app.mount(PATH, _Routes(site, node, workers, notifier))
    if notifier.enabled:
        site.service.add_job("OpenADR 3 notifier", 0.25, notifier)
        site.on_close.append(notifier.close)


class _Routes:
    def __init__(self, site: Site, node: Node, workers: Workers, notifier: Notifier) -> None:
        self._logins, self._node, self._market = site.logins, node, node.market
        self._workers, self._notifier = workers, notifier

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            reply = await self._workers.run(self._answer, request, await request.body())
        except HTTPException as refusal:
            reply = _problem(refusal.status_code, refusal.detail, refusal.headers)
        except EcoGridError:  # The protocol has no 503. The operator learns the cause by an alarm.
            reply = _problem(500, _UNAVAILABLE, {"Retry-After": "5"})
        await reply(scope, receive, send)

    def _answer(self, request: Request, body: bytes) -> Response:
        steps = request.scope["path"].removeprefix(PATH).strip("/").split("/")
        match request.method, steps:
            case "GET", ["auth", "server"]:
                here = f"{request.url.scheme}://{request.url.netloc}"
                base = (self._node.settings.public_url or here).rstrip("/")
                return JSONResponse({"tokenURL": f"{base}{PATH}/auth/token"})
            case "POST", ["auth", "token"]:
                return self._grant(request, dict(parse_qsl(body.decode("latin-1"))))
        party = self._bearer(request)
        if request.method != "GET":
            raise HTTPException(
                403, f"This server is only read. Your VEN exists already, as {party.name!r}."
            )
        return JSONResponse(self._get(party, steps, request.query_params))

    def _grant(self, request: Request, form: dict[str, str]) -> Response:
        if "grant_type" not in form:
            return _auth_error(400, "invalid_request", "Post a form with a grant_type.")
        if form["grant_type"] != "client_credentials":
            return _auth_error(400, "unsupported_grant_type", "Use client_credentials.")
        try:
            party = self._logins.require(_with_basic_login(request, form))
        except HTTPException as refusal:
            return _auth_error(
                refusal.status_code, "invalid_client", refusal.detail, refusal.headers
            )
        self._notifier.enrol(party)
        return JSONResponse(
            {
                "access_token": tokens.issue(self._market, party),
                "token_type": "Bearer",
                "expires_in": tokens.LIFETIME.seconds,
            }
        )

    def _bearer(self, request: Request) -> Party:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            detail = f"Send a bearer token from {PATH}/auth/token."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        if (party := tokens.holder(self._market, token.strip())) is None:
            detail = "The token is wrong or has expired. Fetch a new one."
            raise HTTPException(401, detail, {"WWW-Authenticate": 'Bearer error="invalid_token"'})
        return party

    def _get(self, party: Party, steps: list[str], query: Mapping[str, str]) -> Json | list[Json]:
        match steps:
            case ["notifiers"]:
                mqtt = {"MQTT": self._notifier.binding(party)} if self._notifier.enabled else {}
                return {"WEBHOOK": False, **mqtt}
            case ["notifiers", "mqtt", "topics", *subject] if self._notifier.enabled:
                return {"topics": self._notifier.topics(party, _kind_of_topics(party, subject))}
            case [kind] if kind in _COLLECTIONS:
                found = self._all(party, kind)
                if (field := _FILTERS.get(kind)) and field in query:
                    found = [each for each in found if each[field] == query[field]]
                skip = _number(query, "skip", 0, 2**31 - 1)
                # With no limit all are sent, since a device that does not page would miss some.
                return found[skip:][: _number(query, "limit", len(found), _LONGEST_PAGE)]
            case [kind, id] if kind in _COLLECTIONS:
                for each in self._all(party, kind):
                    if each["id"] == id:
                        return each
        raise _not_found()

    def _all(self, party: Party, kind: str) -> list[Json]:
        if (household := party.household) is None:
            raise HTTPException(403, f"A VEN is a party with one household. {party.name} is not.")
        currency = self._market.settings.market.currency
        if kind == "events":
            with self._node.read() as call:
                events = objects.events_of(call, [household])[household]
            return [objects.event(party, id, shown, currency) for id, shown in events.items()]
        if kind == "programs":
            return [objects.program(party, currency)]
        return [objects.ven(party)] if kind == "vens" else []


def _kind_of_topics(party: Party, subject: list[str]) -> str:
    """Whichever way a party asks, it is given its own."""
    match subject:
        case [("programs" | "events" | "vens") as kind]:
            return kind
        case ["programs", program, *below] if program == PROGRAM and below in ([], ["events"]):
            return subject[2] if below else "programs"
        case ["vens", ven] if ven == party.id:
            return "vens"
        case ["vens", ven, ("events" | "programs" | "resources") as kind] if ven == party.id:
            return kind
    raise _not_found()


def _with_basic_login(request: Request, form: dict[str, str]) -> Request:
    """The client's credentials as a plain Basic login, to be checked and limited as any other."""
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:  # OAuth has them percent-encoded, which matters for a name with an @.
            login = unquote(base64.b64decode(encoded).decode())
        except ValueError:
            login = ""
    elif "client_id" in form:
        login = f"{form['client_id']}:{form.get('client_secret', '')}"
    else:
        detail = "Give a party's name and password as client_id and client_secret."
        raise HTTPException(401, detail, {"WWW-Authenticate": 'Basic realm="ecogrid"'})
    header = b"authorization", b"Basic " + base64.b64encode(login.encode())
    return Request({**request.scope, "headers": [header]})


def _number(query: Mapping[str, str], name: str, default: int, most: int) -> int:
    if name not in query:
        return default
    if not re.fullmatch("[0-9]{1,10}", query[name]) or int(query[name]) > most:
        raise HTTPException(400, f"{name} must be a whole number from 0 to {most}.")
    return int(query[name])


def _not_found() -> HTTPException:
    return HTTPException(404, "There is no such thing for this party.")


def _problem(status: int, detail: str, headers: Mapping[str, str] | None) -> Response:
    body = {"title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return JSONResponse(body, status, headers)


def _auth_error(
    status: int, error: str, detail: str, headers: Mapping[str, str] | None = None
) -> Response:
    return JSONResponse({"error": error, "error_description": detail}, status, headers)
