"""`charges`: what a DatahubPricelist file holds."""

from pathlib import Path
from typing import Annotated

import typer

from ecogrid.cli.console import JsonOption, note, print_json, print_table
from ecogrid.model.prices import convert_unit, format_value, parse_unit


def charges(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="DatahubPricelist, as JSON, CSV or xlsx.")
    ],
    unit: Annotated[str, typer.Option(help="Show prices per MWh or kWh.")] = "kWh",
    as_json: JsonOption = False,
) -> None:
    """List the tariffs in a file of Danish charges, by the names that --charge takes."""
    from ecogrid.cli.progress import progress_bar
    from ecogrid.model.charges import CURRENCY, ZONE
    from ecogrid.sources.grid.charges import read_charge_file

    unit = parse_unit(unit)
    with progress_bar(f"Reading {file.name}"):
        tariffs, others = read_charge_file(file)
    listed, table = [], []
    for tariff in tariffs:
        rows = []
        for row in tariff.rows:
            hours = [v if v is None else convert_unit(v, "MWh", unit) for v in row.hours]
            rows.append({"start": row.start, "end": row.end, "hours": hours})
            known = sorted({value for value in hours if value is not None})
            prices = " to ".join(format_value(v.normalize()) for v in known[:1] + known[1:][-1:])
            days = (time and time.astimezone(ZONE).date() for time in (row.start, row.end))
            table.append((tariff.name, *days, prices or "none", tariff.note, tariff.owner))
        about = {"charge": tariff.name, "owner": tariff.owner, "note": tariff.note}
        listed.append(about | {"currency": CURRENCY, "unit": unit, "rows": rows})
    if as_json:
        print_json(listed)
    else:
        print_table(("Charge", "From", "Until", f"{CURRENCY}/{unit}", "Note", "Owner"), table)
    if others:
        more = ", ..." if others[5:] else ""
        note(
            "Left out, as no price for energy: the subscriptions and fees "
            f"{', '.join(others[:5])}{more}."
        )
