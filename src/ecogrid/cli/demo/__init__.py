"""`demo`: a throwaway market, the real service and a real optimizer, in one terminal."""

from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli.operators.price_files import AreaOption, CurrencyOption, TimezoneOption


def demo(
    prices: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Replay this price file, shifted to today by whole days."
        ),
    ] = None,
    area: AreaOption = None,
    currency: CurrencyOption = None,
    timezone: TimezoneOption = None,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on serving, page and all, until stopped.")
    ] = False,
) -> None:
    """Run a throwaway market of 1,900 households, and watch an optimizer follow it."""
    from ecogrid.cli.demo import scenario, tour

    if prices is None:
        tour.run(scenario.generated(), keep_running)
    else:
        tour.run(scenario.replayed(prices, area, currency, timezone), keep_running)
