"""The page in headless Chromium. `visit` also fails a test for any error in the console."""

# The page writes a range with an en dash, and a negative price with a minus sign.
# ruff: noqa: RUF001

import json
import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import Error, expect

from ecogrid.gateways.app import serving
from support.devices import Device
from support.environment import wait_until
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, run, series
from support.web import answering, login

MARKUP = "<img src=x onerror=alert(1)><b>&amp;</b>"


@pytest.fixture
def stocked(market):
    """`spot` has a price at 11:00, 12:00, 13:00 and 15:00 in Copenhagen; it is 12:00."""
    market.streams.add("spot")
    market.streams.add("flat", flat=500)
    market.prices.put("spot", series(NOON - HOUR, HOUR, 90, 100, "-20.5", None, 1300))
    market.assign(range(77777, 77787), "spot")
    return market


def start_experiment(market, folder, name, stream):
    name, stream = json.dumps(name), json.dumps(stream)
    (folder / "design.toml").write_text(
        f"name = {name}\ndescription = {name}\nseed = 1\n"
        'design = "crossover"\nstart = "+1h"\nperiod = "1d"\nwashout = "1h"\n'
        '[households]\nstream = "spot"\n'
        '[[arms]]\nname = "usual"\nstream = "spot"\ncontrol = true\n'
        f"[[arms]]\nname = {name}\nstream = {stream}\n"
    )
    market.experiments.apply(folder / "design.toml")


def painted(chart, hours):
    """How many coloured pixels a price chart of two days has, so many hours from now."""
    return chart.evaluate(
        """(chart, share) => {
            const area = chart.querySelector(".area").getBBox();
            const x = area.x + share * area.width;
            const column = Array.from({ length: area.height }, (_, n) => ({ x, y: area.y + n }));
            const washes = [...chart.querySelectorAll(".wash")];
            const lines = [...chart.querySelectorAll(".line")];
            const coloured = ({ x, y }) =>
                washes.some((path) => path.isPointInFill(new DOMPoint(x, y))) ||
                lines.some((path) => path.isPointInStroke(new DOMPoint(x, y)));
            return column.filter(coloured).length;
        }""",
        (18 + hours) / 48,
    )


def test_a_reassignment_appears_with_no_reload(tmp_path, running, visit):
    market = running(create_market(tmp_path / "own"))
    market.streams.add("spot", flat=100)
    market.streams.add("peak", flat=900)
    market.assign(range(77777, 77787), "spot")
    running(serving(market))
    page = visit(market)
    page.evaluate("window.sameDocument = true")
    page.get_by_label("Install number").fill("77777")
    page.get_by_role("button", name="Find").click()
    household, counts = page.locator("#household"), page.locator("#members dd")
    expect(household).to_contain_text("77777 follows spot, at 100.00 DKK/MWh.")
    expect(counts).to_have_text(["10", "0"])
    announcements = page.locator("#announcements tbody tr")
    expect(announcements).to_have_count(2)

    moved = run("--dir", market.directory.root, "assign", 77777, "--to", "peak", "--reason", "why")
    assert moved.code == 0, moved.err
    expect(household).to_contain_text("77777 follows peak, at 900.00 DKK/MWh.")
    expect(counts).to_have_text(["9", "1"])
    expect(page.locator("#log li").first).to_contain_text("why")
    expect(announcements).to_have_count(3)
    assert page.evaluate("window.sameDocument")


def test_markup_in_a_name_or_a_reason_stays_text(stocked, tmp_path, running, visit):
    stocked.streams.add(MARKUP)
    stocked.streams.add("derived", base=MARKUP)
    start_experiment(stocked, tmp_path, MARKUP, MARKUP)
    stocked.assign(1, MARKUP, reason=f"because {MARKUP}")
    running(serving(stocked))
    page = visit(stocked, "#household=1")
    for panel in ("alarms", "prices", "members", "household", "experiments", "log"):
        expect(page.locator(f"#{panel}")).to_contain_text(MARKUP)
    expect(page.locator("#household q").first).to_have_text(f"because {MARKUP}")
    page.get_by_label("Install number").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.locator("#household")).to_contain_text(f"“{MARKUP}” is not an install number")
    assert page.locator("main img, main b").count() == 0


def test_the_browser_itself_refuses_markup_and_inline_scripts(market, running, visit):
    running(answering(market))
    page = visit(market, tolerated="Trusted")
    with pytest.raises(Error, match="TrustedHTML"):
        page.evaluate("document.body.innerHTML = '<b>bold</b>'")
    with pytest.raises(Error, match="TrustedScript"):
        page.evaluate("document.createElement('script').text = 'alert(1)'")


def test_a_chart_tells_sent_from_forecast_and_leaves_a_gap_open(stocked, running, visit):
    running(serving(stocked))
    page = visit(stocked)
    chart = page.get_by_role("slider", name="Prices of spot")
    expect(chart).to_have_attribute("aria-valuetext", "100.00 DKK/MWh, now · day-ahead · sent")
    assert painted(chart, 2.5) == 0 < painted(chart, 1.5) < painted(chart, 3.5)

    readings = []
    for key in ["ArrowLeft"] + ["ArrowRight"] * 5:
        chart.press(key)
        readings.append(" ".join(chart.get_attribute("aria-valuetext").split()))
    assert readings == [
        "90.00 DKK/MWh, today 11:00 – 12:00 · day-ahead · not sent",
        "100.00 DKK/MWh, today 12:00 – 12:05 · day-ahead · sent",
        "100.00 DKK/MWh, today 12:05 – 13:00 · day-ahead · not sent yet",
        "−20.50 DKK/MWh, today 13:00 – 14:00 · day-ahead · not sent yet",
        "No price, today 14:00 – 15:00",
        "1,300.00 DKK/MWh, today 15:00 – 16:00 · day-ahead · not sent yet",
    ]


def test_pointing_at_one_chart_reads_them_all(stocked, running, visit):
    running(answering(stocked))
    page = visit(stocked)
    area = page.locator("#prices .area").last
    area.hover(position={"x": area.bounding_box()["width"] * (18 + 3.5) / 48, "y": 20})
    expect(page.locator(".reading strong")).to_have_text(["1,300.00", "500.00"])
    page.locator("h1").hover()
    expect(page.locator(".reading strong")).to_have_text(["100.00", "500.00"])


def test_times_follow_the_markets_zone_across_a_change_of_summer_time(
    market, clock, running, visit
):
    clock.set(datetime(2027, 3, 28, 0, 30, tzinfo=UTC))
    market.streams.add("flat", flat=1)
    market.assign(1, "flat", end=clock.now() + HOUR)
    running(answering(market))
    page = visit(market, "#household=1")
    expect(page.locator("#household tbody")).to_contain_text("today 01:30 – 03:30")


def test_the_keyboard_reaches_everything_and_keeps_its_place(stocked, running, visit):
    running(answering(stocked))
    page = visit(stocked)
    expect(page.get_by_role("slider")).to_have_count(3)
    stops = [
        page.get_by_role("link", name="Skip to the household search"),
        page.get_by_role("button", name="Switch to the dark theme"),
        page.locator("#prices").get_by_label("2 days"),
        *page.locator("#prices").get_by_role("slider").all(),
        page.get_by_label("2 weeks"),
        page.get_by_role("slider", name="Members of each stream"),
        page.get_by_label("Install number"),
    ]
    for stop in stops:
        page.keyboard.press("Tab")
        expect(stop).to_be_focused()
    page.keyboard.type("77777\n")
    expect(page.locator("#household")).to_contain_text("77777 follows spot")

    stops[2].press("ArrowLeft")
    expect(page.get_by_label("6 hours")).to_be_checked()
    chart = stops[3]
    expect(chart).to_have_attribute("aria-valuenow", "50.0")
    chart.press("Home")
    stocked.streams.add("another")
    expect(page.get_by_role("slider")).to_have_count(4)
    expect(chart).to_be_focused()
    expect(chart).to_have_attribute("aria-valuetext", re.compile(r"No price, today\s09:00 – 11:00"))


def test_nothing_is_wider_than_a_phone(stocked, tmp_path, clock, running, visit):
    long = "W" * 100
    stocked.streams.add(long)
    start_experiment(stocked, tmp_path, long, long)
    stocked.assign(2147483647, long, reason="x" * 500)
    stocked.announce("full")
    clock.advance(2 * HOUR)
    stocked.assign(1234567890, "flat")
    with answering(stocked) as client:
        Device(client, login(stocked, "d" * 64, household=1234567890)).price(-1)
    running(answering(stocked))
    page = visit(stocked, "#household=2147483647", viewport={"width": 1200, "height": 700})
    expect(page.locator(".plot svg")).to_have_count(4)
    expect(page.locator("table")).to_have_count(4)
    page.set_viewport_size({"width": 320, "height": 640})
    too_wide = """[...document.querySelectorAll("main :is(.card, table, .area, input, button)")]
        .filter((element) => element.getBoundingClientRect().right > 320 - 8)
        .map((element) => element.outerHTML.slice(0, 200))"""
    wait_until(lambda: page.locator(".area").first.bounding_box()["width"] < 320, "the resize")
    assert page.evaluate(too_wide) == []
    assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_the_theme_follows_the_system_until_one_is_chosen(stocked, running, visit):
    def brightness():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(re.search(r"\d+", colour)[0])

    running(answering(stocked))
    page = visit(stocked, color_scheme="dark")
    drawing = "(grid) => getComputedStyle(grid).stroke"
    dark_chart = page.locator("path.grid").first.evaluate(drawing)
    assert brightness() < 50
    page.emulate_media(color_scheme="light")
    wait_until(lambda: brightness() > 200, "the light theme")
    wait_until(lambda: page.locator("path.grid").first.evaluate(drawing) != dark_chart, "a redraw")
    page.get_by_role("button", name="Switch to the dark theme").click()
    page.reload()
    assert brightness() < 50


def test_an_empty_market_says_what_to_do_next(market, running, visit):
    running(answering(market))
    page = visit(market, "#household=5")
    for panel, advice in {
        "prices": "ecogrid stream add",
        "members": "ecogrid assign",
        "household": "Household 5 has never been assigned",
        "experiments": "ecogrid experiment plan",
        "announcements": "Nothing has been announced",
        "clients": "ecogrid party add",
    }.items():
        expect(page.locator(f"#{panel}")).to_contain_text(advice)
    market.streams.add("spot")
    expect(page.locator("#prices")).to_contain_text("ecogrid prices import")
    expect(page.locator("#prices")).not_to_contain_text("ecogrid stream add")


def test_alarms_come_and_go(market, running, visit):
    market.streams.add("spot")
    running(serving(market))
    page = visit(market)
    expect(page.locator("#alarms")).to_contain_text("The stream 'spot' has no price")
    expect(page).to_have_title("(1) ecogrid DK2")
    market.streams.edit("spot", flat=1)
    expect(page.locator("#alarms")).to_be_hidden()


def test_prices_that_run_out_are_a_warning_and_no_alarm(market, clock, running, visit):
    market.streams.add("spot")
    market.prices.put("spot", series(clock.now(), 2 * HOUR, 600))
    running(serving(market))
    page = visit(market)
    expect(page.locator("#warnings")).to_contain_text("The prices of 'spot' run out")
    expect(page.locator("#alarms")).to_be_hidden()
    market.streams.edit("spot", flat=1)
    expect(page.locator("#warnings")).to_be_hidden()


def test_a_running_experiment_shows_its_period_and_arms(stocked, tmp_path, clock, running, visit):
    start_experiment(stocked, tmp_path, "winter", "flat")
    running(answering(stocked))
    panel = visit(stocked).locator("#experiments")
    expect(panel.locator("h3")).to_have_text("winter planned")
    clock.advance(DAY + 3 * HOUR)
    expect(panel).to_contain_text("crossover · period 2 of 2 · 10 households")
    expect(panel.locator("td")).to_have_text(["usual control", "spot", "5", "winter", "flat", "5"])


def test_a_silent_device_is_shown_and_leads_to_its_household(stocked, clock, running, visit):
    with answering(stocked) as client:
        Device(client, login(stocked, "pump", household=77778)).price(-1)
    clock.advance(90 * MINUTE)
    running(answering(stocked))
    page = visit(stocked)
    expect(page.locator("#clients tbody tr")).to_contain_text([re.compile("pump.*silent")])
    page.get_by_role("link", name="77778").click()
    expect(page.locator("#household")).to_contain_text("77778 follows spot")
    expect(page.locator("#household")).to_be_in_viewport()


def test_many_streams_are_paged_and_can_be_filtered(market, running, visit):
    for n in range(10):
        market.streams.add(f"arm {n}", flat=n)
        market.assign(range(100 * n, 100 * n + n + 1), f"arm {n}")
    running(answering(market))
    page = visit(market)
    names = page.locator("#prices h3")
    expect(names).to_have_text([f"arm {n}" for n in range(6)])
    page.get_by_role("button", name="Next").click()
    expect(names).to_have_text([f"arm {n}" for n in range(6, 10)])
    page.get_by_label("Filter the streams by name").fill("ARM 2")
    expect(names).to_have_text(["arm 2"])
    expect(page.locator("#members dl > div").last).to_have_text("3 others6")


def test_the_page_says_when_the_server_is_gone_and_recovers(stocked, running, visit):
    with answering(stocked):
        page = visit(stocked, "#household=77777", tolerated="net::ERR_")
        expect(page.locator("#household")).to_contain_text("follows spot")
    banner = page.locator("#offline")
    expect(banner).to_contain_text(
        "does not answer. Trying again. What is shown is from Tue 12 Jan"
    )
    expect(page.locator("#state")).to_have_text("Offline")
    stocked.assign(77777, "flat")
    running(answering(stocked))
    expect(page.locator("#household")).to_contain_text("follows flat")
    expect(banner).to_be_hidden()
    expect(page.locator(".failure")).to_have_count(0)


def test_an_operator_logs_in_and_is_told_when_the_login_ends(tmp_path, running, visit):
    market = running(create_market(tmp_path / "own", http={"proxies": ["127.0.0.1"]}))
    market.streams.add("spot", flat=100)
    name, password = login(market, "researcher", operator=True)
    running(answering(market))
    page = visit(market, tolerated="401", http_credentials={"username": name, "password": password})
    expect(page.locator(".reading strong")).to_have_text("100.00")
    market.parties.remove(name)
    expect(page.locator("#offline")).to_contain_text("Reload to log in again.")


def test_participants_off_protocol_show_until_the_move_is_undone(stocked, tmp_path, running, visit):
    start_experiment(stocked, tmp_path, "trial", "flat")
    change = stocked.assign([77777, 77778], "spot").change
    running(answering(stocked))
    experiments = visit(stocked).locator("#experiments")
    expect(experiments).to_contain_text("2 off protocol")
    stocked.undo(change)
    expect(experiments).not_to_contain_text("off protocol")
