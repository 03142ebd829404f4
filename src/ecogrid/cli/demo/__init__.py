"""`demo`: a throwaway market, with the real service and a real optimizer, or a finished trial."""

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
    trial: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Instead, make a finished trial with generated readings, and analyze it.",
        ),
    ] = None,
) -> None:
    """Run a throwaway market of 1,900 households, and watch an optimizer follow it."""
    if trial is not None:
        if keep_running or any((prices, area, currency, timezone)):
            raise typer.BadParameter("--trial goes with no other option.")
        from ecogrid.cli.demo.trial import run

        run(trial)
        return

    from ecogrid.cli.demo import scenario, tour

    if prices is None:
        tour.run(scenario.generated(), keep_running)
    else:
        tour.run(scenario.replayed(prices, area, currency, timezone), keep_running)
