"""`demo`: a throwaway market, with the real service and a real optimizer, or a finished trial."""

from functools import partial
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
    imbalance: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also replay this ImbalancePrice file in a real-time stream, with its real delay.",
        ),
    ] = None,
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
        if keep_running or any((prices, area, currency, timezone, imbalance)):
            raise typer.BadParameter("--trial goes with no other option.")
        from ecogrid.cli.demo.trial import run

        run(trial)
        return

    from ecogrid.cli.demo import real_time, scenario, tour
    from ecogrid.sources.grid.imbalances import read_imbalance_file

    last_step = None
    if imbalance is not None:
        read_imbalance_file(imbalance, scenario.AREA)  # A bad file stops it before it begins.
        last_step = partial(real_time.show, imbalance)
    if prices is None:
        tour.run(scenario.generated(), keep_running, last_step)
    else:
        tour.run(scenario.replayed(prices, area, currency, timezone), keep_running, last_step)
