"""`readings`, and the options of every command that takes readings."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ecogrid.cli.console import JsonOption, count, note, warn
from ecogrid.cli.researchers.export import PseudonymizeOption, pseudonyms
from ecogrid.errors import InputError
from ecogrid.model.times import parse_duration

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ecogrid.market.analysis.pseudonyms import Pseudonyms
    from ecogrid.market.analysis.table_files import Batch
    from ecogrid.sources.readings.cleaning import Series
    from ecogrid.sources.readings.files import Readings
    from ecogrid.sources.readings.options import ReadingOptions

group = typer.Typer(
    help="Read meter readings. The market stores none of them.", no_args_is_help=True
)


def _open_point(name: str, metavar: str, text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        name, metavar=metavar, help=text, rich_help_panel="Where a file of readings leaves it open"
    )
    return option


MetersOption = Annotated[
    Path | None,
    typer.Option(
        "--meters", metavar="FILE", help="A table of `metering point` and `install number`."
    ),
]
TimezoneOption = Annotated[
    str | None, _open_point("--timezone", "ZONE", "The zone of its times, such as UTC.")
]
UnitOption = Annotated[str | None, _open_point("--unit", "UNIT", "kWh, Wh, MWh, kW or W.")]
ResolutionOption = Annotated[
    str | None, _open_point("--resolution", "LENGTH", "How long a reading lasts, such as 15m.")
]
DateOrderOption = Annotated[
    str | None, _open_point("--date-order", "ORDER", "dmy, mdy or ymd: how to read 03/04/27.")
]
DecimalOption = Annotated[
    str | None, _open_point("--decimal", "MARK", "A point or a comma: how to read 1.234.")
]
ValueColumnOption = Annotated[
    str | None, _open_point("--value-column", "NAME", "The column of consumption.")
]
SheetOption = Annotated[
    str | None, _open_point("--sheet", "NAME", "The workbook's sheet: name or number.")
]


def reading_options(ctx: typer.Context) -> "ReadingOptions":
    """From those of the command's parameters that are named as its fields."""
    from dataclasses import fields

    from ecogrid.sources.readings.options import ReadingOptions

    given = {field.name: ctx.params.get(field.name) for field in fields(ReadingOptions)}
    if given["resolution"] is not None:
        given["resolution"] = parse_duration(given["resolution"])
    return ReadingOptions(**given)


@group.command()
def read(
    ctx: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Readings. Formats are recognised by content."),
    ],
    meters: MetersOption = None,
    household: Annotated[
        str | None, _open_point("--household", "ID", "Whose they are. By default, the file's name.")
    ] = None,
    timezone: TimezoneOption = None,
    unit: UnitOption = None,
    resolution: ResolutionOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    value_column: ValueColumnOption = None,
    sheet: SheetOption = None,
    pseudonymize: PseudonymizeOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print consumption as CSV, in kWh and UTC, and report gaps and repeats. Needs no market."""
    from ecogrid.cli.progress import progress_bar
    from ecogrid.market.analysis.table_files import Column, write_table
    from ecogrid.sources.readings.files import Readings

    naming = pseudonyms(pseudonymize)
    with progress_bar("Reading") as progress:
        readings = ctx.with_resource(
            Readings(files, meters, reading_options(ctx), progress=progress)
        )
        # Every household is checked before the first is printed.
        sizes = [len(series) for _, series in readings]
    if not sizes:
        causes = (finding.message for finding in readings.findings())
        raise InputError(" ".join(["There is no reading of consumption.", *causes]))
    if as_json:
        _print_json(readings, naming)
    else:
        times = Column("start_utc", "time"), Column("end_utc", "time")
        columns = Column("household", "text"), *times, Column("kwh", "number")
        write_table(None, columns, _batches(readings, naming))
    note(f"{count(sum(sizes), 'reading')} of {count(len(sizes), 'household')}.")
    for finding in readings.findings():
        warn(finding.message)


def _named(readings: "Readings", naming: "Pseudonyms") -> "Iterator[tuple[int | str, Series]]":
    names = naming.in_order(readings.households) if naming.is_keyed else readings.households
    return ((naming.of(name), series) for name in names if (series := readings.of(name)))


def _batches(readings: "Readings", naming: "Pseudonyms") -> "Iterator[Batch]":
    import numpy as np

    from ecogrid.market.analysis.table_files import Cells

    for household, series in _named(readings, naming):
        amounts, picks = np.unique(series.kwh, return_inverse=True)
        yield [
            Cells([(household,)], np.zeros(len(series), np.int64)),
            Cells((np.column_stack([series.start, series.end]) * 1_000_000).tolist()),
            Cells([(_digits(amount),) for amount in amounts.tolist()], picks),
        ]


def _digits(kwh: float) -> str:
    """Without the noise of binary fractions, or an exponent."""
    return f"{kwh + 0:.12f}".rstrip("0").rstrip(".") if abs(kwh) < 1e-4 else f"{kwh:.15g}"


def _print_json(readings: "Readings", naming: "Pseudonyms") -> None:
    """A reading a line, so that it need not all be in memory."""
    from dataclasses import asdict

    from ecogrid.sources.readings.findings import spelled

    # A finding's examples name households.
    hidden = {"message": None} if naming.is_keyed else {}
    findings = json.dumps([asdict(finding) | hidden for finding in readings.findings()])
    print(f'{{"findings": {findings}, "readings": [', end="")
    comma = ""
    for household, series in _named(readings, naming):
        for start, end, kwh in zip(series.start, series.end, series.kwh, strict=True):
            times = {"start_utc": spelled(start), "end_utc": spelled(end)}
            row = {"household": household, **times, "kwh": float(_digits(kwh))}
            print(f"{comma}\n{json.dumps(row)}", end="")
            comma = ","
    print("\n]}")
