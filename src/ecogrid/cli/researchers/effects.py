"""`experiment analyze` and `experiment power`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import (
    JsonOption,
    count,
    local_time,
    note,
    print_json,
    print_table,
    say,
    warn,
)
from ecogrid.cli.options import open_market
from ecogrid.cli.researchers.readings import (
    DateOrderOption,
    DecimalOption,
    MetersOption,
    ResolutionOption,
    SheetOption,
    TimezoneOption,
    UnitOption,
    ValueColumnOption,
    reading_options,
)

if TYPE_CHECKING:
    from ecogrid.market.effects.results import Analysis, ArmSummary, Power

ReadingsOption = Annotated[
    list[Path],
    typer.Option("--readings", metavar="FILE...", help="Meter readings, in one file or several."),
]
# An option takes one value, so the rest of `--readings *.csv` arrives as arguments.
MoreReadings = Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")]
HoursOption = Annotated[
    str | None,
    typer.Option(
        "--hours", metavar="17-21", help="The local hours of the outcome. By default, all."
    ),
]


def analyze(
    ctx: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The experiment.")],
    readings: ReadingsOption,
    more: MoreReadings = None,
    meters: MetersOption = None,
    hours: HoursOption = None,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE.html", help="Also write a report.")
    ] = None,
    timezone: TimezoneOption = None,
    unit: UnitOption = None,
    resolution: ResolutionOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    value_column: ValueColumnOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Estimate each arm's effect on the mean load, by intention to treat."""
    from ecogrid.cli.progress import progress_bar

    with progress_bar("Analyzing") as progress:
        found = open_market(ctx).experiments.analyze(
            name,
            [*readings, *(more or ())],
            meters=meters,
            hours=hours,
            report=report,
            options=reading_options(ctx),
            progress=progress,
        )
    if as_json:
        print_json(found)
    else:
        show_analysis(found)
    _qualify(found)
    if report and not as_json:
        say(f"Wrote {report}.")


def power(
    ctx: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The design.")],
    readings: ReadingsOption,
    more: MoreReadings = None,
    meters: MetersOption = None,
    hours: HoursOption = None,
    timezone: TimezoneOption = None,
    unit: UnitOption = None,
    resolution: ResolutionOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    value_column: ValueColumnOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give the smallest effect that a design would detect, by its households' past readings."""
    from ecogrid.cli.progress import progress_bar

    market = open_market(ctx)
    with progress_bar("Reading") as progress:
        found = market.experiments.power(
            file,
            [*readings, *(more or ())],
            meters=meters,
            hours=hours,
            options=reading_options(ctx),
            progress=progress,
        )
    if as_json:
        print_json(found)
    else:
        zone, parallel = market.settings.market.zone, found.design == "parallel"
        say(f"{found.experiment}: {found.design}, {count(found.households, 'household')}")
        say(f"Tried from {local_time(found.start, zone)} to {local_time(found.end, zone)},")
        say(f"when the mean load in the hours {found.hours} was {found.mean_load:.3f} kW.\n")
        headers = "Arm", "Smallest effect, kW", "Of the load", "Without earlier readings, kW"
        rows = (
            (
                *(each.arm, f"{each.smallest_effect:.4f}", _cell(each.percent, ".1f", "%")),
                f"{each.without_earlier_readings:.4f}",
            )[: 3 + parallel]
            for each in found.effects
        )
        print_table(headers[: 3 + parallel], rows)
        say(f"\n{found.power:.0%} of trials would find it, testing both ways at {found.alpha:.0%}.")
    _qualify(found)


def show_analysis(found: "Analysis") -> None:
    say(f"{found.experiment}: {found.design}, allocation {found.fingerprint}")
    say(f"Mean load in the hours {found.hours}, against {found.control}:\n")
    print_table(
        ("Arm", "Effect, kW", "Std. error", "95% interval", "Of control"),
        (
            (e.arm, "unknown")
            if e.estimate is None
            else (
                *(e.arm, f"{e.estimate:+.4f}", f"{e.std_error:.4f}"),
                *(f"{e.ci_low:+.4f} to {e.ci_high:+.4f}", _cell(e.percent, "+.1f", "%")),
            )
            for e in found.effects
        ),
    )
    say("")
    counts = {
        "Allocated": "allocated",
        **({"Enrolled late": "enrolled_late"} if found.enrolled_late else {}),
        "Withdrawn": "withdrawn",
        "Off protocol": "off_protocol",
        "Without readings": "without_readings",
        "Analyzed": "analyzed",
    }
    groups: list[ArmSummary | Analysis] = [*found.arms, found]
    print_table(
        ("", *(arm.arm for arm in found.arms), "All"),
        [
            *((label, *(f"{getattr(g, key):,}" for g in groups)) for label, key in counts.items()),
            ("Prices delivered", *(f"{group.prices_delivered:.1%}" for group in groups)),
            ("Time with readings", *(f"{arm.coverage:.1%}" for arm in found.arms)),
            ("Mean load, kW", *(_cell(arm.mean_load, ".4f") for arm in found.arms)),
        ],
    )
    say(f"\nBy intention to treat. {found.method}")


def _qualify(found: "Analysis | Power") -> None:
    for text in found.notes:
        note(text)
    for text in found.warnings:
        warn(text)


def _cell(value: float | None, form: str, unit: str = "") -> str:
    return "" if value is None else f"{value:{form}}{unit}"
