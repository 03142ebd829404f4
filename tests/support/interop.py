"""Parties that call a market's Energy Interoperation gateway, over JSON and over OpenADR."""

import itertools
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime, timedelta
from xml.sax.saxutils import escape

from ecogrid.gateways.interop.openadr.reading import NAMESPACES
from ecogrid.model.times import format_utc
from support.markets import HOUR, NOON, create_market, http_client
from support.openleadr_peer import valid_message
from support.web import http_only

OPENADR = "/OpenADR2/Simple/2.0b"
_request_ids = itertools.count()


def at(hours):
    """So many hours after noon."""
    return format_utc(NOON + hours * HOUR)


def period(start, end, **more):
    return {"start": at(start), "end": at(end), **more}


def interop_market(directory, *clock, settings=None, **tables):
    """Household 1 is on `spot` at 500, and 2 on `peak` at 2000, which is its moderate level."""
    gateways = {"interop": {"enabled": True, **(settings or {})}}
    market = create_market(directory, *clock, gateways=gateways, **tables)
    market.streams.add("spot", flat=500, moderate=1000, high=3000)
    market.streams.add("peak", flat=2000, moderate=1000, high=3000)
    market.assign(1, "spot")
    market.assign(2, "peak")
    return market


class Vtn:
    """A market that answers, and the parties that have been added to it."""

    def __init__(self, market):
        self.market = market
        self._running = ExitStack()
        self.restart()

    def restart(self):
        self.close()
        self.site = self._running.enter_context(http_only(self.market))
        self.http = self._running.enter_context(http_client(self.market.directory.root))

    def close(self):
        self._running.close()

    def party(self, name, *, register=True, **role):
        credential = self.market.parties.add(name, **role)
        party = Party(self, name, (name, credential.password))
        if register:
            party("EiRegisterParty")
        return party


@dataclass
class Party:
    vtn: Vtn
    name: str
    login: tuple | None

    def post(self, operation, **fields):
        body = {"requestID": f"request-{next(_request_ids)}", **fields}
        return self.vtn.http.post(f"/interop/{operation}", json=body, auth=self.login)

    def __call__(self, operation, **fields):
        """What a successful reply holds beside its requestID."""
        reply = self.post(operation, **fields)
        assert reply.status_code == 200, reply.text
        (result,) = (value for name, value in reply.json().items() if name != "requestID")
        return result

    def refused(self, status, words, operation, **fields):
        reply = self.post(operation, **fields)
        assert reply.status_code == status, reply.text
        assert words in reply.json()["detail"]


def envelope(name, content):
    declared = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in NAMESPACES.items())
    return (
        f'<oadr:oadrPayload {declared} xmlns:power="{NAMESPACES["emix"]}/power">'
        f'<oadr:oadrSignedObject><oadr:{name} ei:schemaVersion="2.0b">{content}</oadr:{name}>'
        "</oadr:oadrSignedObject></oadr:oadrPayload>"
    )


def element(name, text):
    return f"<{name}>{escape(str(text))}</{name}>"


def registration_request(name, *, signatures="false", transport="simpleHttp"):
    return (
        element("pyld:requestID", "r1")
        + element("oadr:oadrProfileName", "2.0b")
        + element("oadr:oadrTransportName", transport)
        + element("oadr:oadrReportOnly", "false")
        + element("oadr:oadrXmlSignature", signatures)
        + element("oadr:oadrVenName", name)
    )


def when(start, duration=None):
    length = f"<xcal:duration>{element('xcal:duration', duration)}</xcal:duration>"
    begins = f"<xcal:dtstart>{element('xcal:date-time', start)}</xcal:dtstart>"
    return (begins if start else "") + (length if duration else "")


@dataclass
class Xml:
    element: object

    @property
    def name(self):
        return self.element.tag.partition("}")[2]

    @property
    def code(self):
        return int(self["ei:responseCode"])

    def __getitem__(self, path):
        return self.element.findtext(f".//{path}", namespaces=NAMESPACES)

    def all(self, path):
        return [Xml(each) for each in self.element.iterfind(f".//{path}", NAMESPACES)]

    def events(self):
        return {event["ei:eventID"]: event for event in self.all("oadr:oadrEvent")}

    def version(self):
        return self["ei:eventStatus"], int(self["ei:modificationNumber"])

    def signal(self, name):
        """The start, duration and value of each interval, which follow one another."""
        (signal,) = self.all(f"ei:eiEventSignal[ei:signalName='{name}']")
        start, found = self.period()[0], []
        for each in signal.all("ei:interval"):
            assert not each.all("xcal:dtstart")
            duration = each["xcal:duration/xcal:duration"]
            found.append((format_utc(start), duration, each["ei:value"]))
            start += timedelta(seconds=int(duration.strip("PTS")))
        assert start == self.period()[1]
        return found

    def period(self):
        start = datetime.fromisoformat(self["ei:eiActivePeriod//xcal:date-time"])
        duration = self["xcal:properties/xcal:duration/xcal:duration"]
        return start, start + timedelta(seconds=int(duration.strip("PTS")))


class Ven:
    """A party over OpenADR. Every reply that it gets is checked against the schemas."""

    def __init__(self, party):
        self.party, self.id = party, ""

    def post(self, service, body):
        return self.party.vtn.http.post(f"{OPENADR}/{service}", content=body, auth=self.party.login)

    def send(self, service, name, content):
        reply = self.post(service, envelope(name, content))
        assert reply.status_code == 200, reply.text
        assert reply.headers["content-type"] == "application/xml"
        self.last = reply.content
        return Xml(valid_message(reply.content)[-1][0])

    @property
    def own_id(self):
        return element("ei:venID", self.id)

    def register(self, **options):
        request = registration_request(self.party.name, **options)
        reply = self.send("EiRegisterParty", "oadrCreatePartyRegistration", request)
        self.id = reply["ei:venID"] or self.id
        return reply

    def poll(self):
        return self.send("OadrPoll", "oadrPoll", self.own_id)

    def is_quiet(self):
        reply = self.poll()
        return (reply.name, reply.code) == ("oadrResponse", 200)

    def request_events(self, more=""):
        content = element("pyld:requestID", "r2") + self.own_id + more
        wrapped = f"<pyld:eiRequestEvent>{content}</pyld:eiRequestEvent>"
        return self.send("EiEvent", "oadrRequestEvent", wrapped)

    def answer(self, *answers, code=200):
        return self.send("EiEvent", "oadrCreatedEvent", created_event(self.own_id, answers, code))

    def news(self):
        """The events that a poll brings, which it then opts in to."""
        reply = self.poll()
        assert reply.name == "oadrDistributeEvent"
        events = reply.events()
        answers = [(name, event.version()[1], "optIn") for name, event in events.items()]
        assert self.answer(*answers).code == 200
        return events


def qualified(event_id, number):
    inner = element("ei:eventID", event_id) + element("ei:modificationNumber", number)
    return f"<ei:qualifiedEventID>{inner}</ei:qualifiedEventID>"


def created_event(own_id, answers, code=200):
    """Each answer is an event's id, its modification number and an optType."""
    outcome = element("ei:responseCode", code) + element("pyld:requestID", "r3")
    responses = "".join(
        f"<ei:eventResponse>{outcome}{qualified(event_id, number)}"
        f"{element('ei:optType', opt_type)}</ei:eventResponse>"
        for event_id, number, opt_type in answers
    )
    return (
        f"<pyld:eiCreatedEvent><ei:eiResponse>{outcome}</ei:eiResponse><ei:eventResponses>"
        f"{responses}</ei:eventResponses>{own_id}</pyld:eiCreatedEvent>"
    )
