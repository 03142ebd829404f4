import pytest

from ecogrid.gateways.interop.openadr.deliveries import PATIENCE
from support.interop import Ven, at, element, when

pytestmark = pytest.mark.slow


def description(point, shortest="PT10S", longest="PT1H"):
    return (
        f"<oadr:oadrReportDescription>{element('ei:rID', point)}"
        f"<ei:reportDataSource>{element('ei:resourceID', 'meter')}</ei:reportDataSource>"
        f"{element('ei:reportType', 'usage')}<power:energyReal>"
        f"{element('power:itemDescription', 'RealEnergy')}{element('power:itemUnits', 'Wh')}"
        f"{element('scale:siScaleCode', 'k')}</power:energyReal><oadr:oadrSamplingRate>"
        f"{element('oadr:oadrMinPeriod', shortest)}{element('oadr:oadrMaxPeriod', longest)}"
        "</oadr:oadrSamplingRate></oadr:oadrReportDescription>"
    )


def offer(ven, *descriptions):
    report = "".join(descriptions) + element("ei:reportSpecifierID", "usage")
    return ven.send(
        "EiReport", "oadrRegisterReport", f"<oadr:oadrReport>{report}</oadr:oadrReport>"
    )


def confirm(ven, request):
    pending = element("ei:reportRequestID", request["ei:reportRequestID"])
    content = (
        f"<ei:eiResponse>{element('ei:responseCode', 200)}</ei:eiResponse>"
        f"<oadr:oadrPendingReports>{pending}</oadr:oadrPendingReports>"
    )
    assert ven.send("EiReport", "oadrCreatedReport", content).code == 200


def interval(value, point="a", quality="Quality Good - Non Specific"):
    if not str(value).startswith("<"):
        value = f"<ei:payloadFloat>{element('ei:value', value)}</ei:payloadFloat>"
    payload = element("ei:rID", point) + value + element("oadr:oadrDataQuality", quality)
    return (
        f"<ei:interval>{when(None, 'PT15M')}"
        f"<oadr:oadrReportPayload>{payload}</oadr:oadrReportPayload></ei:interval>"
    )


def update(ven, request, *intervals):
    report = f"{when(at(-1))}<strm:intervals>{''.join(intervals)}</strm:intervals>" + element(
        "ei:reportRequestID", request["ei:reportRequestID"]
    )
    return ven.send("EiReport", "oadrUpdateReport", f"<oadr:oadrReport>{report}</oadr:oadrReport>")


def stored(ven, *fields):
    usages = ven.party("EiRequestUsage")
    return [tuple(r[field] for field in fields) for usage in usages for r in usage["readings"]]


def test_readings_are_kept_once_in_base_units_without_those_of_bad_quality(ven):
    request = offer(ven, description("a"))
    bad = interval(9, quality="Quality Bad - Sensor Failure")
    for _ in range(2):
        assert (
            update(ven, request, interval(0.25), bad, interval("NaN"), interval("1E-3")).code == 200
        )
    assert stored(ven, "start", "end", "value", "unit", "measure") == [
        (at(-1), at(-0.75), "250", "Wh", "RealEnergy usage"),
        (at(-0.25), at(0), "1", "Wh", "RealEnergy usage"),
    ]
    assert ven.party("EiRequestStatus")["resources"] == ["meter"]


def test_a_resources_status_is_a_reading_of_whether_it_is_online(ven):
    kind = element("ei:rID", "a") + element("ei:reportType", "x-resourceStatus")
    request = offer(ven, f"<oadr:oadrReportDescription>{kind}</oadr:oadrReportDescription>")
    online = element("oadr:oadrOnline", "true")
    status = f"<oadr:oadrPayloadResourceStatus>{online}</oadr:oadrPayloadResourceStatus>"
    update(ven, request, interval(status))
    assert stored(ven, "measure", "value") == [("x-resourceStatus", "1")]


def test_each_point_is_asked_for_at_a_rate_that_it_offers_and_kept_apart(clock, ven):
    ven.news()
    first = offer(ven, description("a"), description("b", shortest="PT15M"))
    second = ven.poll()
    asked = [(each["ei:rID"], each["xcal:granularity/*"]) for each in (first, second)]
    assert (second.name, asked) == ("oadrCreateReport", [("a", "PT60S"), ("b", "PT900S")])
    confirm(ven, first)
    assert ven.is_quiet()
    clock.advance(PATIENCE)
    assert ven.poll()["ei:reportRequestID"] == second["ei:reportRequestID"]
    update(ven, first, interval(1))
    update(ven, second, interval(2, "b"))
    assert sorted(stored(ven, "value")) == [("1000",), ("2000",)]


def test_offering_the_same_reports_again_makes_no_second_request(ven):
    first, again = (offer(ven, description("a"))["ei:reportRequestID"] for _ in range(2))
    assert [f["id"] for f in ven.party("EiRequestResponseSched")["feedback"]] == [first] == [again]


def test_the_operator_changes_the_rate_and_a_lost_cancellation_is_repeated(clock, operator, ven):
    ven.news()
    confirm(ven, old := offer(ven, description("a")))
    assert ven.is_quiet()
    operator("EiCreateFeedback", ven="home", everySeconds=7200)
    cancellation, new = ven.poll(), ven.poll()
    assert cancellation.name == "oadrCancelReport"
    assert cancellation["ei:reportRequestID"] == old["ei:reportRequestID"]
    assert new["xcal:granularity/*"] == "PT3600S"
    confirm(ven, new)
    assert ven.send("EiReport", "oadrCanceledReport", "").code == 200
    assert ven.is_quiet()
    clock.advance(PATIENCE)
    assert update(ven, old, interval(1)).code == 200
    assert ven.poll().name == "oadrCancelReport"


def test_a_report_is_refused_whole_if_any_of_it_was_not_asked_of_that_ven(ven, neighbour):
    request = offer(ven, description("a"))
    assert update(Ven(neighbour), request, interval(1)).code == 452
    assert update(ven, request, interval(1), interval(2, "other")).code == 452
    for value in ("many", "1e30", "1e999999999"):
        assert update(ven, request, interval(1), interval(value)).code == 454
    assert stored(ven, "value") == []


def test_a_ven_that_asks_for_the_vtns_reports_is_told_that_there_are_none(ven):
    def ask(name):
        specifier = (
            f"<ei:reportSpecifier>{element('ei:reportSpecifierID', name)}</ei:reportSpecifier>"
        )
        request = element("ei:reportRequestID", "mine") + specifier
        content = f"<oadr:oadrReportRequest>{request}</oadr:oadrReportRequest>"
        return ven.send("EiReport", "oadrCreateReport", element("pyld:requestID", "r") + content)

    ven.news()
    assert [(r.name, r.code) for r in (ask("usage"), ask("METADATA"))] == [
        ("oadrCreatedReport", 452),
        ("oadrCreatedReport", 200),
    ]
    offered = ven.poll()
    assert (offered.name, offered["ei:reportRequestID"]) == ("oadrRegisterReport", "mine")
    assert not offered.all("oadr:oadrReport")
    assert ven.is_quiet()
    cancelled = ven.send("EiReport", "oadrCancelReport", element("ei:reportRequestID", "mine"))
    assert (cancelled.name, cancelled.code) == ("oadrCanceledReport", 452)
