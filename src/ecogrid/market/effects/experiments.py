"""`market.experiments`, with what needs readings. That is imported only when it is called."""

import os
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ecogrid.errors import InputError
from ecogrid.market.effects.results import Analysis, Power
from ecogrid.market.experiments.planning import Planner
from ecogrid.market.experiments.registry import Experiments
from ecogrid.sources.progress import Progress

if TYPE_CHECKING:
    from ecogrid.sources.readings.files import Readings
    from ecogrid.sources.readings.options import ReadingOptions

File = str | os.PathLike[str]


class AnalyzableExperiments(Experiments):
    def analyze(
        self,
        name: str,
        readings: File | Iterable[File],
        *,
        meters: File | None = None,
        hours: str | tuple[int, int] | None = None,
        report: File | None = None,
        options: "ReadingOptions | None" = None,
        progress: Progress | None = None,
    ) -> Analysis:
        """Each arm's effect on the mean load in the local `hours`, by intention to treat.

        With `report`, it also writes that HTML file. Nothing is stored in the market.
        """
        require_extra()
        from ecogrid.market.effects import analysis
        from ecogrid.market.effects.prices import read_prices, scheduled_prices
        from ecogrid.market.effects.trial import notes_on
        from ecogrid.market.effects.windows import Hours

        details, settings = self.details(name), self._context.settings.market
        trial = analysis.trial_of(details, Hours.parse(hours), settings.zone)
        if report is not None:
            _check_report_path(Path(report))
        with self._readings(readings, meters, options, progress) as read:
            loads, *hourly = trial.measure(read, by_hour=report is not None)
            prices = read_prices(self._context, trial.experiment, trial.spans)
            found = analysis.analyze(details, trial, loads, prices, read)
            notes = tuple(notes_on(read, trial.participants, examples=False))
        if report is not None:
            from ecogrid.market.effects.report import write_report

            if not found.prices_delivered:
                prices = scheduled_prices(self._context, trial.experiment, trial.spans)
            shown = replace(found, notes=notes)
            write_report(Path(report), shown, trial, hourly[0], prices, settings.currency)
        return found

    def power(
        self,
        design: File,
        readings: File | Iterable[File],
        *,
        meters: File | None = None,
        hours: str | tuple[int, int] | None = None,
        options: "ReadingOptions | None" = None,
        progress: Progress | None = None,
    ) -> Power:
        """The smallest effect that a design file would detect, by its households' past readings."""
        require_extra()
        from ecogrid.market.effects.power import find_power
        from ecogrid.market.effects.windows import Hours

        chosen, settings = Hours.parse(hours), self._context.settings.market
        planner = Planner(Path(design), settings)
        with self._context.store.read() as db:
            drawn = planner.suppose(db, self._catalogue(db), self._context.clock.now())
        with self._readings(readings, meters, options, progress) as read:
            return find_power(*drawn, read, chosen, settings.zone)

    def _readings(
        self,
        files: File | Iterable[File],
        meters: File | None,
        options: "ReadingOptions | None",
        progress: Progress | None,
    ) -> "Readings":
        from ecogrid.sources.readings.files import Readings
        from ecogrid.sources.readings.options import ReadingOptions

        zone = self._context.settings.market.timezone
        options = replace(options or ReadingOptions(), default_timezone=zone)
        return Readings(files, meters, options, numbered=True, progress=progress)


def require_extra() -> None:
    if not all(map(find_spec, ("statsmodels", "scipy", "jinja2"))):
        raise InputError(
            "Estimating needs the extra `analysis`. Run: pip install 'ecogrid[analysis]'"
        )


def _check_report_path(path: Path) -> None:
    """Before the long work, and so that a slip cannot overwrite the readings."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is an HTML file. End its name in .html, unlike {path}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no directory {path.parent}.")
