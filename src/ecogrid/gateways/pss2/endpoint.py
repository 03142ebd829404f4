"""The service at `/PSS2WS/PSS2WS`, and what it tells the operator about its clients."""

import logging
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache

from fastapi import FastAPI, Request, Response
from prometheus_client import Counter
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.exceptions import HTTPException

from ecogrid.gateways.pss2 import recorder, schedules, soap, tables
from ecogrid.gateways.pss2.clients import PollingClients, read_clients
from ecogrid.gateways.pss2.recorder import Recorder, fingerprint
from ecogrid.gateways.pss2.soap import FaultError, Operation, Schedule
from ecogrid.gateways.shared.polling import Poll, Rounds, login_needed
from ecogrid.gateways.shared.site import Site
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.market.errors import StoreError
from ecogrid.market.market import Market
from ecogrid.market.parties import Party, Role

PATH = "/PSS2WS/PSS2WS"
_USUAL_BYTES = 128 * 1024
_XML = "text/xml"

_log = logging.getLogger(__name__)


def install(app: FastAPI, site: Site) -> None:
    store, registry = site.market.context.store, site.service.metrics.registry
    store.migrate(tables.MIGRATIONS, tables.VERSION_TABLE)
    mismatches = Counter(
        "ecogrid_pss2_mismatches", "Echoes that were not the last answer.", registry=registry
    )
    polls = Recorder(store, mismatches)
    site.service.add_job("record of polls", recorder.EVERY_SECONDS, polls.write)
    site.on_close.append(lambda: _write_last(polls))
    site.direct[PATH] = Rounds(site, _Service(site, polls))
    registry.register(_ClientMetrics(site.market))

    @app.get("/api/clients", tags=["devices"])
    def clients(request: Request) -> PollingClients:
        """The PSS2 and DRAS clients that have polled, and what is wrong with them."""
        site.logins.admit(request, Role.OPERATOR)
        return read_clients(site.market)


class _Service:
    def __init__(self, site: Site, polls: Recorder) -> None:
        self._levels, self._recorder = site.levels, polls
        self._answered = Counter(
            "ecogrid_pss2_polls",
            "SOAP requests, by operation; or as fault, or as refused.",
            ["answer"],
            registry=site.service.metrics.registry,
        )
        # Thousands of households share a few streams. Levels are looked up for each poll, since
        # events change them, and only what is made from them is kept.
        self._price_answer = lru_cache(maxsize=512)(_price_answer)
        self._level_answer = lru_cache(maxsize=512)(_answer)
        # Devices of one make on one stream also send the very same bytes.
        self._read_usual_call = lru_cache(maxsize=128)(soap.read_call)

    def answer(self, poll: Poll) -> Response:
        request = poll.request
        if request.method in ("GET", "HEAD") and "wsdl" in map(str.lower, request.query_params):
            return Response(soap.wsdl(str(request.url.replace(query=""))), media_type=_XML)
        if request.method != "POST":
            raise HTTPException(405, "POST a SOAP envelope, or GET ?wsdl.", {"Allow": "POST"})
        if poll.party is None:
            raise login_needed("Log in with a party's user name and password.")
        try:
            if poll.view is None:
                raise FaultError("This login has no household. Use one made with --household.")
            return Response(self._call(poll, poll.party, poll.view), media_type=_XML)
        except FaultError as fault:
            self._answered.labels("fault").inc()
            return Response(soap.fault_response(fault.code, str(fault)), 500, media_type=_XML)

    def refuse(self, refusal: HTTPException) -> Response:
        self._answered.labels("refused").inc()
        # Toolkits look for a fault only in a 500.
        code, status = ("Server", 500) if refusal.status_code >= 500 else ("Client", None)
        fault = soap.fault_response(code, refusal.detail)
        return Response(fault, status or refusal.status_code, refusal.headers, _XML)

    def _call(self, poll: Poll, party: Party, view: View) -> bytes:
        read = self._read_usual_call if len(poll.body) <= _USUAL_BYTES else soap.read_call
        operation, echo = read(poll.body)
        served = None
        try:
            response, served = self._result(operation, poll, party, view)
        finally:
            self._recorder.note(party.id, operation, poll.now, served, echo)
        self._answered.labels(operation).inc()
        return response

    def _result(
        self, operation: Operation, poll: Poll, party: Party, view: View
    ) -> tuple[bytes, str | None]:
        if operation is not Operation.PENDING and not party.dras:
            return self._price_answer(operation, view, view.steady_since(poll.now))
        assert party.household is not None
        levels = self._levels.of_household(party.household, view)
        if operation is Operation.PENDING:
            return soap.pending_response(schedules.event_pending(levels, poll.now)), None
        return self._level_answer(operation, schedules.level_schedule(levels, poll.now))


def _price_answer(operation: Operation, view: View, since: datetime) -> tuple[bytes, str]:
    return _answer(operation, schedules.price_schedule(view, since))


def _answer(operation: Operation, schedule: Schedule) -> tuple[bytes, str]:
    """The response, and the fingerprint that its echo should have."""
    if operation is Operation.PRICE:
        return soap.price_response(schedule.current), fingerprint(Schedule(schedule.current))
    return soap.schedule_response(schedule), fingerprint(schedule)


def _write_last(polls: Recorder) -> None:
    try:
        polls.write()
    except StoreError as error:
        _log.warning("The last polls were not recorded. %s", error)


class _ClientMetrics(Collector):
    def __init__(self, market: Market) -> None:
        self._market = market

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            found = read_clients(self._market)
        except StoreError:
            return  # The other metrics are wanted most when the store fails.
        yield GaugeMetricFamily("ecogrid_pss2_clients", "Clients that have polled.", found.total)
        troubled = GaugeMetricFamily(
            "ecogrid_pss2_troubled_clients", "Clients that have a problem.", labels=["problem"]
        )
        for problem, clients in found.problems.items():
            troubled.add_metric([problem], clients)
        yield troubled
