"""The records of an Energi Data Service dataset, from its JSON, its CSV or a workbook."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecogrid.errors import InputError
from ecogrid.sources.text.content import decode, is_workbook, quoted, read_bytes
from ecogrid.sources.text.documents import json_objects, json_text, parse_json
from ecogrid.sources.text.numbers import PriceReader, is_blank
from ecogrid.sources.text.tables import find_table

Record = dict[str, str]

_ABOUT_OPTIONS = re.compile(r",? or give --.*|(?<=\.) (?:Name|Choose) [^.]* --.*")


@dataclass(frozen=True, slots=True)
class Records:
    rows: Sequence[tuple[str, Record]]
    """Where each stands in its file, and its cells. A blank or absent one is empty."""
    present: frozenset[str]
    """The columns that the file has."""
    separator: str | None = None

    def require(self, dataset: str, *columns: str) -> None:
        if self.rows and (missing := [name for name in columns if name not in self.present]):
            raise InputError(
                f"There is no column {', '.join(missing)}. Use Energi Data Service's dataset "
                f"{dataset}, with all of its columns."
            )

    def cells(self, *columns: str) -> list[str]:
        return [cell for _, record in self.rows for name in columns if (cell := record[name])]

    def prices(self, currency: str, *columns: str) -> PriceReader:
        cells = self.cells(*columns)
        return PriceReader(cells, currency, mark=None, separator=self.separator, usual=None)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where an error is, without advice about options that only price files have."""
    try:
        yield
    except InputError as error:
        advice = _ABOUT_OPTIONS.sub("", str(error)).rstrip(".")
        raise InputError(f"{place}: {advice}.") from None


def read_file(path: Path, dataset: str, columns: Sequence[str]) -> Records:
    data = read_bytes(path)
    content = data if is_workbook(data) else decode(data)
    if isinstance(content, str) and re.match(r"\s*(\{|\[\s*[{\]])", content):
        records = from_json(parse_json(content), columns)
    else:
        records = _from_table(content, dataset, columns)
    if not records.rows:
        raise InputError(f"{path.name} has no rows. Download the dataset {dataset} again.")
    return records


def from_json(document: Any, columns: Sequence[str]) -> Records:
    if isinstance(document, list):
        document = {"records": document}
    found, known = json_objects(document, "records"), {_key(name): name for name in columns}
    total = json_text(document.get("total"))
    if total.isascii() and total.isdigit() and float(total) > len(found):
        raise InputError(
            f"The file is one page: {len(found):,} of {total} records. Download all, with limit=0."
        )
    names = {name: known.get(_key(name)) for name in {name for each in found for name in each}}
    implied = {known[key]: text for key, text in _filtered(document).items() if key in known}
    rows = []
    for number, each in enumerate(found, 1):
        cells = {column: json_text(value) for n, value in each.items() if (column := names[n])}
        rows.append((f"Record {number}", _record(implied | cells, columns)))
    return Records(rows, frozenset({*implied, *filter(None, names.values())}))


def _filtered(document: Mapping[str, Any]) -> dict[str, str]:
    """What the request's filter fixed to one value. A reply may leave those columns out."""
    filters = document.get("filters")
    if isinstance(filters, str):
        with suppress(InputError):
            filters = parse_json(filters)
    if not isinstance(filters, dict):
        return {}
    lists = {name: v if isinstance(v, list) else [v] for name, v in filters.items()}
    return {_key(name): json_text(each[0]) for name, each in lists.items() if len(each) == 1}


def _from_table(content: bytes | str, dataset: str, columns: Sequence[str]) -> Records:
    known = {_key(name): name for name in columns}

    def score(cells: Sequence[str]) -> int:
        return sum(_key(cell) in known for cell in cells)

    table = find_table(content, score, None, None)
    if not table.header:
        raise InputError(
            f"No row names the columns of Energi Data Service's dataset {dataset}, such as "
            f"{', '.join(columns[:3])}. Check the file."
        )
    names = [known.get(_key(cell)) for cell in table.header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"Two columns are called {quoted(twice[0])}. Remove one.")
    rows = []
    for line, cells in table.rows:
        with located(f"Line {line}"):
            named = {n: cell for n, cell in zip(names, table.fit(cells), strict=False) if n}
        rows.append((f"Line {line}", _record(named, columns)))
    return Records(rows, frozenset(filter(None, names)), table.separator)


def _record(cells: Record, columns: Sequence[str]) -> Record:
    return {name: "" if is_blank(cells.get(name, "")) else cells[name] for name in columns}


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()
