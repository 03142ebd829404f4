"""Finds the records in JSON of any shape: wrapped at any depth, or as parallel arrays."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.areas import is_unmistakable, known_place
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.headers import listed
from ecogrid.sources.prices.roles import TIMES, role_of
from ecogrid.sources.prices.tables import read_price_table
from ecogrid.sources.progress import Progress
from ecogrid.sources.series import PriceSeries, no_prices
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import looks_like_date
from ecogrid.sources.text.documents import json_text
from ecogrid.sources.text.tables import Table, words

FORMAT = "JSON records"

Record = dict[str, Any]

_DEEPEST = 50
_BARE = ("", "records", "prices")
"""These lists are plain tables. Others come from homes' systems as often, which count per kWh."""
_SHARED = ("area", "currency", "unit", "time zone")
_DAY = re.compile(r"date|dato|day|deliverydate\w*")
_IN_CENTS = re.compile(r"(pricein|use|in)cents?")
_NOT_PRICES = re.compile(r"(?i)forecast|predict|aggregate|block|average")


class _List(NamedTuple):
    path: str
    records: list[Record]
    shared: Record
    """What the objects around the list say of all its records."""


def read_json_records(
    document: object, options: PriceOptions, progress: Progress | None
) -> PriceSeries:
    """Lists of one kind, such as today's and tomorrow's, are read together."""
    found = list(_lists(document, "", {}, 0))
    if not found:
        names = quoted(", ".join(document)) if isinstance(document, dict) else "no records"
        if _has_empty_list(document, 0):
            return no_prices(FORMAT, "The reply has no records.", options)
        raise InputError(
            f"The JSON is in no known price format: it has {names}. "
            "It needs a list of times and prices, with times like 2027-01-31T18:00Z."
        )
    chosen, options = _choose(found, options)
    records = [each.shared | record for each in chosen for record in each.records]
    try:
        series = read_as_table(
            records, options, progress, unit_needed=any(e.path not in _BARE for e in chosen)
        )
    except InputError as error:
        paths = list(dict.fromkeys(each.path for each in chosen))
        if len(paths) < 2 or "two prices" not in str(error):
            raise
        fields = (name for name in chosen[0].records[0] if role_of(name) == "price")
        field = options.price_column or next(fields, "price")
        raise InputError(
            f"The JSON has lists with different prices for one time: "
            f"{listed([f'{path}.{field}' for path in paths])}. Choose one with --price-column."
        ) from None
    notes = list(dict.fromkeys(note for each in chosen for note in _state_warning(each.shared)))
    if left := {each.path for each in found} - {each.path for each in chosen}:
        notes.append(f"These lists were not used: {listed(sorted(left))}.")
    return replace(series, format=FORMAT, warnings=(*series.warnings, *notes))


def read_as_table(
    records: Sequence[Record],
    options: PriceOptions,
    progress: Progress | None,
    *,
    unit_needed: bool = False,
) -> PriceSeries:
    limits.check_count(len(records), limits.MAX_ROWS, "rows")
    header = list(
        dict.fromkeys(name for names in dict.fromkeys(map(tuple, records)) for name in names)
    )
    limits.check_count(len(header), limits.MAX_COLUMNS, "columns")
    columns = [[json_text(record.get(name)) for record in records] for name in header]
    rows = enumerate(map(list, zip(*columns, strict=True)), 1)
    try:
        return read_price_table(Table(header, rows), options, progress, unit_needed=unit_needed)
    except InputError as error:
        message = str(error).replace("Line ", "Record ", 1).replace("(line ", "(record ")
        raise InputError(
            message.replace("table has no columns of times", "records have no times")
        ) from None


def _choose(found: list[_List], options: PriceOptions) -> tuple[list[_List], PriceOptions]:
    """The lists that have the price, which may be named with its path: `tomorrow.total`."""
    if name := options.price_column:
        for cut in [0, *(dot.end() for dot in re.finditer(r"\.", name))]:
            path, field = name[:cut].casefold(), name[cut:]
            within = [
                each
                for each in found
                if f".{each.path}.".casefold().endswith(f".{path}") or not cut
            ]
            if having := [each for each in within if _has_field(each, field)]:
                found, options = having, replace(options, price_column=field)
                break
    else:
        found = [e for e in found if "price" in map(role_of, e.records[0])] or found
    if name := options.time_column:
        found = [each for each in found if _has_field(each, name)] or found
    return [each for each in found if not _NOT_PRICES.search(each.path)] or found, options


def _has_field(each: _List, name: str) -> bool:
    return any(f".{field}".casefold().endswith(f".{name}".casefold()) for field in each.records[0])


def _lists(node: object, path: str, shared: Record, depth: int) -> Iterator[_List]:
    """The innermost lists of records with times. What lies around them may have dates too."""
    if depth > _DEEPEST or not isinstance(node, dict | list):
        return
    inner: list[_List] = []
    if isinstance(node, dict):
        shared = shared | _descriptions(node)
        by_area = all(map(known_place, node)) and (len(node) > 1 or len("".join(node)) == 2)
        for key, child in node.items():
            if isinstance(child, dict | list) and not _is_series(child):
                said = {"area": key} if by_area else _said_by_key(key)
                inner += _lists(child, f"{path}.{key}".lstrip("."), shared | said, depth + 1)
    elif any(map(_is_wrapper, node[:100])):
        for item in node:
            inner += _lists(item, path, shared, depth + 1)
    if inner:
        yield from inner
    elif records := _records(node, path.rpartition(".")[2]):
        yield _List(path, records, shared)


def _is_wrapper(item: object) -> bool:
    if isinstance(item, list):
        return bool(item) and isinstance(item[0], dict | list)
    return isinstance(item, dict) and _has_list(item)


def _has_list(node: Record) -> bool:
    return any(isinstance(value, list) for value in _flat(node).values())


def _records(node: Record | list[Any], name: str) -> list[Record]:
    records: list[Record] = []
    if isinstance(node, dict):
        records = _from_columns(node)
    elif all(isinstance(item, dict) for item in node):
        records = [_flat(item) for item in node]
    elif all(isinstance(item, list) for item in node):
        names = ["time", name if role_of(name) == "price" else "price"]
        if any(len(item) != 2 for item in node):
            names = [f"column {number + 1}" for number in range(max(map(len, node)))]
        records = [dict(zip(names, item, strict=False)) for item in node]
    return records if records and any(map(_is_time, records[0], records[0].values())) else []


def _from_columns(node: Record) -> list[Record]:
    """Records from parallel arrays, from objects whose keys are times, or from pandas' forms."""
    if _is_keyed_by_time(node):
        return [
            {"time": key} | (_flat(value) if isinstance(value, dict) else {"price": value})
            for key, value in node.items()
        ]
    if isinstance(names := node.get("columns"), list) and isinstance(node.get("data"), list):
        rows = [row for row in node["data"] if isinstance(row, list) and len(row) == len(names)]
        if len(rows) == len(node["data"]):
            columns = {json_text(name): [row[p] for row in rows] for p, name in enumerate(names)}
            node = {"index": node.get("index")} | columns
    fields = _flat(node)
    fields = fields | dict(_named_series(fields))
    if keyed := {name: value for name, value in fields.items() if _is_keyed_by_time(value)}:
        times = dict.fromkeys(time for column in keyed.values() for time in column)
        names = [
            n if len(keyed) > 1 or role_of(n) == "price" or known_place(n) else "price"
            for n in keyed
        ]
        return [
            {"time": t} | {n: c.get(t) for n, c in zip(names, keyed.values(), strict=True)}
            for t in times
        ]
    arrays = {
        name: list(value.values()) if isinstance(value, dict) else value
        for name, value in fields.items()
        if _is_series(value)
    }
    clock = next((name for name, array in arrays.items() if _is_time(name, array[0])), None)
    if clock is None:
        return []
    size = len(arrays[clock])
    for name, array in arrays.items():
        if len(array) != size and role_of(name) == "price":
            raise InputError(
                f"The JSON has {size:,} times in {quoted(clock)}, but {len(array):,} prices in "
                f"{quoted(name)}. Download it again."
            )
    arrays = {name: array for name, array in arrays.items() if len(array) == size}
    by_row = zip(*arrays.values(), strict=True)
    return [dict(zip(arrays, row, strict=True)) for row in by_row] if len(arrays) > 1 else []


def _named_series(fields: Record) -> Iterator[tuple[str, Any]]:
    """A chart keeps each array of values in an object with its name, apart from the times."""
    for value in fields.values():
        for item in value if isinstance(value, list) and not _is_series(value) else ():
            if isinstance(item, dict) and isinstance(name := item.get("name"), str):
                yield from ((f"{name}.{k}", each) for k, each in item.items() if _is_series(each))


def _is_series(value: object) -> bool:
    """Whether it is one column: plain values in an array, or in an object by time or number."""
    if isinstance(value, dict) and (next(iter(value), "") == "0" or _is_keyed_by_time(value)):
        value = list(value.values())
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _is_keyed_by_time(value: object) -> bool:
    return isinstance(value, dict) and looks_like_date(next(iter(value), ""))


def _is_time(name: str, value: object) -> bool:
    return isinstance(value, str) and (
        looks_like_date(value) or (role_of(name) in TIMES and value[:1].isdigit())
    )


def _flat(node: Record, depth: int = 0) -> Record:
    """An object's fields, with those of the objects within it as `price.amount`."""
    if dict not in map(type, node.values()):
        return node
    flat = {}
    for key, value in node.items():
        if isinstance(value, dict) and depth < _DEEPEST and not _is_series(value):
            for name, each in _flat(value, depth + 1).items():
                short = role_of(name) in _SHARED and name not in node and name not in flat
                flat[name if short else f"{key}.{name}"] = each
        else:
            flat[key] = value
    return flat


def _descriptions(node: Record) -> Record:
    """The area, currency, unit and day that an object states, itself or under `meta`."""
    fields = dict(node)
    for key, value in node.items():
        if isinstance(value, dict) and not _has_list(value) and not _is_series(value):
            fields = {
                k: v
                for k, v in value.items()
                if role_of(k) in _SHARED[1:] or known_place(json_text(v)[:60])
            } | fields
            units = [unit for name, unit in value.items() if role_of(name) == "price"]
            if "units" in words(key) and len(units) == 1:
                fields["price unit"] = units[0]
    texts = {key: value for key, value in fields.items() if isinstance(value, str) and value}
    said = {key: text for key, text in texts.items() if role_of(key) == "area"}
    for role in _SHARED[1:]:
        if values := dict.fromkeys(text for key, text in texts.items() if role_of(key) == role):
            said[role] = ", ".join(values)
    for key, value in node.items():
        joined = "".join(words(key))
        if value is True and _IN_CENTS.fullmatch(joined):
            said["unit"] = "hundredths, " + re.sub(r"[^\s,]+/", "", said.get("unit", "kWh"))
        elif key in texts and _DAY.fullmatch(joined) and looks_like_date(value):
            said["date"] = value
        elif (
            key in texts
            and joined in ("status", "state")
            and re.match("(?i)prelim|cancel|missing", value)
        ):
            said["state"] = value
        elif key in texts and joined == "market" and re.search("(?i)intraday", value):
            raise InputError(
                f"The prices are of the market {quoted(value)}. Save the day-ahead ones."
            )
    return said


def _said_by_key(key: str) -> Record:
    if is_unmistakable(key) or (key.isupper() and known_place(key)):
        return {"area": key}
    return {"date": key} if looks_like_date(key) else {}


def _state_warning(shared: Record) -> list[str]:
    state = shared.get("state")
    return [f"The source marks these prices as {quoted(state)}, not final."] if state else []


def _has_empty_list(node: object, depth: int) -> bool:
    """Whether the document has lists, and nothing but empty ones in the end."""
    if isinstance(node, list):
        return depth <= _DEEPEST and all(_has_empty_list(item, depth + 1) for item in node)
    if not isinstance(node, dict) or any(node.get(key) for key in ("error", "errors")):
        return False
    lists = [value for value in _flat(node).values() if isinstance(value, list)]
    return bool(lists) and all(_has_empty_list(each, depth + 1) for each in lists)
