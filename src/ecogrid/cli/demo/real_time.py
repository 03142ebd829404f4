"""The demo's step for `--imbalance`: a real-time stream on a replayed file."""

from decimal import Decimal
from pathlib import Path

from ecogrid.cli.console import console, print_table, say
from ecogrid.cli.demo.scenario import AREA, HOUSEHOLDS, STREAMS, ZONE
from ecogrid.cli.demo.tour import DemoError, eventually
from ecogrid.client.subscriber import Subscriber
from ecogrid.market.market import Market
from ecogrid.model.imbalances import DELAY, USUAL_MAX_AGE
from ecogrid.model.prices import Layer, clip, price_at
from ecogrid.model.signals import Rule
from ecogrid.wire.trust import Trust

_STREAM, _HOUSEHOLD = "real-time", HOUSEHOLDS[-1] + 1
_GAIN = Decimal("0.5")


def show(file: Path, market: Market) -> None:
    console().print(
        "\n6. A real-time price, after the pilot, follows the grid's imbalance", style="bold"
    )
    base, rule = STREAMS[0], Rule(imbalance=_GAIN)
    say(f"$ ecogrid stream add {_STREAM} --base {base} --imbalance {_GAIN} --replay {file.name}")
    market.streams.add(_STREAM, base=base, rule=rule, replay_file=file, warn=lambda _: None)
    market.assign(_HOUSEHOLD, _STREAM, reason="The demo's real-time household")
    say(
        f"Each quarter of {AREA} is known {DELAY.seconds // 60} minutes after its end, as from "
        f"Energinet, and has faded {USUAL_MAX_AGE.seconds // 60} minutes after that end."
    )
    url, trust = market.settings.broker.url, Trust.from_file(market.directory.trust)
    with Subscriber(url, trust, [_HOUSEHOLD], clock=market.clock) as optimizer:
        heard = eventually(lambda: optimizer.price(_HOUSEHOLD), "the real-time price")
        until = heard.start + USUAL_MAX_AGE
        forecast = eventually(lambda: optimizer.forecast(_HOUSEHOLD), "the real-time forecast")
    if [sent.price for sent in market.prices.sent(_STREAM, heard.start, heard.end)] != [heard]:
        raise DemoError("The optimizer's real-time price is not the market's.")
    spot, rows = market.prices.schedule(base, heard.start, until), []
    for price in (heard, *clip(forecast, heard.end, until)):
        if below := price_at(spot, price.start):
            time, added = f"{price.start.astimezone(ZONE):%H:%M}", price.value - below.value
            rows.append((time, f"{below.value:.2f}", f"{added:+.2f}", f"{price.value:.2f}"))
    print_table(("From", base, "Imbalance", f"{heard.currency}/MWh"), rows)
    if heard.layer is not Layer.REALTIME:
        say("The file has no row that is young enough now, so the price is the base's.")
    elif heard.value == spot[0].value:
        say("In the latest known quarter the imbalance price was spot, so nothing is added.")
