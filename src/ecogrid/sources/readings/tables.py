"""Readings from a table: Eloverblik's, Elhub's, London's, `export readings` or a plain one."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import tzinfo
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.model.times import find_zone
from ecogrid.sources.progress import Progress
from ecogrid.sources.readings import labels
from ecogrid.sources.readings.amounts import find_mark, read_amount
from ecogrid.sources.readings.blocks import Block, ParquetTable, TextTable
from ecogrid.sources.readings.columns import find_layout
from ecogrid.sources.readings.findings import Findings
from ecogrid.sources.readings.meters import Owners
from ecogrid.sources.readings.options import ReadingOptions
from ecogrid.sources.readings.spool import (
    ESTIMATED,
    GENERATED,
    REPEATED_HOUR,
    ROW,
    Channel,
    Origin,
    Spool,
)
from ecogrid.sources.readings.times import TimeColumn, all_texts, spans
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader, zone_named_in

_MISSING = 128
_FLAGS = {"measured": 0, "estimated": ESTIMATED, "generated": GENERATED, "missing": _MISSING}
_YES = frozenset({"true", "yes", "y", "1", "x", "ja", "sand"})

_Series = tuple[Channel | None, float, tuple[str, str] | None]
"""Where rows go, the factor of their unit, and the finding and example if they are left out."""


class TableReader:
    def __init__(
        self,
        path: Path,
        table: TextTable | ParquetTable,
        options: ReadingOptions,
        owners: Owners,
        findings: Findings,
    ) -> None:
        self._path, self._table, self._options = path, table, options
        self._owners, self._findings = owners, findings
        layout = self._layout = find_layout(table.header, options.value_column)
        told = options.resolution and int(options.resolution.total_seconds())
        self._origin = Origin(str(path), layout.seconds or told or None, None, not layout.start)
        self._series = cache(self._find_series)
        self._default_zone = cache(self._find_default_zone)
        self._default_unit = cache(self._find_default_unit)

    def read(self, spool: Spool, progress: Progress | None) -> None:
        layout, table, options = self._layout, self._table, self._options
        evidence = all_texts(partial(table.blocks, sorted({*layout.start, *layout.end})))
        dates = DateReader(evidence, options.date_order, layout.date_order)
        start, *ends = (
            TimeColumn(columns, dates, self._zone_of(columns))
            for columns in (layout.start, layout.end)
            if columns
        )
        mark = options.decimal or find_mark(self._values(), table.separator, layout.decimal)
        for block in table.blocks(layout.texts, layout.value, mark, progress):
            series, codes = self._sort_out(block)
            channels = [channel for channel, _, _ in series]
            wanted = None if all(channels) else np.array([*map(bool, channels)]).take(codes)
            starts, until, repeated = spans(block, start, ends[0] if ends else None, wanted)
            rows = np.empty(len(starts), ROW)
            rows["start"], rows["end"] = starts, 0 if until is None else until
            kwh, flags = self._amounts(block, mark, wanted), self._flags(block)
            if any(factor != 1 for _, factor, _ in series):
                kwh = kwh * np.array([factor for _, factor, _ in series]).take(codes)
            if layout.qualities:
                kwh = np.where(flags & _MISSING, np.nan, kwh)
            if repeated is not None:
                flags |= repeated * np.uint8(REPEATED_HOUR)
            rows["kwh"], rows["flags"] = kwh, flags
            spool.add(rows, channels, codes)
        self._origin.usual_step = start.usual_step()

    def _values(self) -> Iterator[Sequence[str]]:
        value = self._layout.value
        for block in self._table.blocks(self._layout.texts[:1], value):
            yield block.texts[value].texts if value in block.texts else ()

    def _amounts(
        self, block: Block, mark: str, wanted: NDArray[np.bool_] | None
    ) -> NDArray[np.float64]:
        if block.numbers is not None:
            if (endless := np.isinf(block.numbers)).any():
                raise block.refusal(endless, InputError("The value is infinite. Remove the row."))
            return block.numbers
        texts, codes = block.texts[self._layout.value]
        amounts = np.full(len(texts), np.nan)
        for code, text in enumerate(texts):
            try:
                amounts[code] = read_amount(text, mark)
            except InputError as error:
                if (rows := (codes == code) & (True if wanted is None else wanted)).any():
                    raise block.refusal(rows, error) from None
        return amounts.take(codes)

    def _flags(self, block: Block) -> NDArray[np.uint8]:
        flags = np.zeros(len(block.lines), np.uint8)
        for role, position in self._layout.qualities.items():
            texts, codes = block.texts[position]
            each = [
                _FLAGS[labels.quality_of(text)]
                if role == "quality"
                else ESTIMATED * (text.lower() in _YES)
                for text in texts
            ]
            flags |= np.array(each, np.uint8).take(codes)
        return flags

    def _sort_out(self, block: Block) -> tuple[list[_Series], NDArray[np.integer[Any]]]:
        """The series that the block has rows of, and each row's place among them."""
        keys: list[tuple[str, ...]] = [()]
        codes: NDArray[np.integer[Any]] = np.zeros(len(block.lines), np.int32)
        for position in self._layout.labels.values():
            texts, own = block.texts[position]
            if len(keys) == 1 or len(texts) == 1:
                codes = own if len(keys) == 1 else codes
                keys = [(*key, text) for key in keys for text in texts]
            else:
                pairs, codes = np.unique(codes.astype(np.int64) * len(texts) + own, False, True)
                keys = [(*keys[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
        found: list[_Series] = []
        for code, key in enumerate(keys):
            try:
                found.append(self._series(*key, types=tuple(map(type, key))))
            except InputError as error:
                raise block.refusal(codes == code, error) from None
        if any(reason for _, _, reason in found):
            for (_, _, reason), count in zip(found, np.bincount(codes).tolist(), strict=False):
                if reason:
                    self._findings.add(*reason, count)
        # Spellings of one meter or unit become one channel, so that its rows stay in order.
        places: dict[_Series, int] = {}
        merged = [places.setdefault(series, len(places)) for series in found]
        return [*places], codes if len(places) == len(found) else np.array(merged).take(codes)

    def _find_series(self, *key: str, types: tuple[type, ...]) -> _Series:
        """`types` keeps a workbook's number apart from the same digits as text, in the cache."""
        cells = dict(zip(self._layout.labels, key, strict=True))
        said = [text for role, text in cells.items() if role.startswith("kind")]
        measure, device = cells.get("measure", ""), cells.get("resource", "")
        kinds = [(labels.kind_of(text), text) for text in said]
        kinds.append((labels.kind_of_measure(measure, device), f"{device} {measure}".strip()))
        unit = labels.find_unit(cells["unit"]) if cells.get("unit") else self._default_unit()
        for kind, text in kinds:
            if kind != "consumption":
                return None, 1, (kind, quoted(text))
        if unit is None:
            return None, 1, ("other", quoted(cells["unit"]))
        household, meter = cells.get("household"), cells.get("meter")
        if household is None and meter is None:
            household = self._options.household or self._named_by_file()
        if (owner := self._owners.find(household, meter)) is None:
            return None, 1, None
        part = device or owner[1]
        channel = Channel(self._origin, owner[0], part, bool(device), " ".join(said), unit.is_power)
        return channel, unit.factor, None

    def _named_by_file(self) -> str:
        point = re.search(r"(?<![0-9])[0-9]{18}(?![0-9])", self._path.name)
        name = point[0] if point else self._path.stem
        self._findings.add("named", f"{self._path.name} as {name}")
        return name

    def _find_default_unit(self) -> labels.Unit:
        stated = labels.unit_named_in(self._table.header[self._layout.value])
        if not (unit := stated or labels.find_unit(self._options.unit or "")):
            self._findings.add("unit", self._path.name)
        return unit or labels.KWH

    def _zone_of(self, columns: Sequence[int]) -> Callable[[], tzinfo]:
        times = *columns, *self._layout.start, *self._layout.end
        named = (zone_named_in(self._table.header[position]) for position in times)
        zone = next(filter(None, named), self._layout.zone)
        return self._default_zone if zone is None else lambda: zone

    def _find_default_zone(self) -> tzinfo:
        if self._options.timezone:
            return find_zone(self._options.timezone)
        if self._options.default_timezone:
            self._findings.add("zone", f"{self._path.name} in {self._options.default_timezone}")
            return find_zone(self._options.default_timezone)
        raise InputError(
            "The file's times name no time zone. "
            "Give it with --timezone, such as Europe/Copenhagen or UTC."
        )
