"""A table of any size, a block of rows at a time, with each different text spelled out once.

A text file is cut at line ends. pyarrow, if it is installed, splits the blocks of a large file.
A block that it cannot split cleanly goes to the reader of price files, as all of a small file
does, so both give the same cells.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.sources.progress import Progress
from ecogrid.sources.readings.coding import (
    ISO_TIME,
    Coded,
    Timestamps,
    as_numbers,
    code_array,
    code_cells,
    code_times,
)
from ecogrid.sources.readings.columns import header_score, role_of
from ecogrid.sources.text.content import read_bytes
from ecogrid.sources.text.tables import Table, at_line, find_table

HEAD_BYTES = 2**18
"""What is read to recognise a large file."""
LARGE_BYTES = 2**21
BLOCK_BYTES = 2**25
_ROWS_AT_ONCE = 100_000
_PARQUET_ROWS = 2**20
_THREADS = min(os.cpu_count() or 1, 3)


@dataclass(frozen=True, slots=True)
class Block:
    lines: Sequence[int]
    texts: dict[int, Coded]
    """By the column's position."""
    numbers: NDArray[np.float64] | None = None
    """The column of values, if it needed no interpreting. It is then not in `texts`."""

    def refusal(self, rows: NDArray[np.bool_], error: InputError) -> InputError:
        """The error, at the first of those rows."""
        return at_line(self.lines[int(rows.argmax())], error)


class TextTable:
    """A CSV file or a workbook."""

    def __init__(self, path: Path, content: bytes | str | None, sheet: str | None) -> None:
        """Without its `content`, the file is read piece by piece."""
        self._path, self._sheet = path, sheet
        self._whole = content is not None
        if content is None:
            with path.open("rb") as file:
                content = file.read(HEAD_BYTES) + file.readline(HEAD_BYTES)
        self._head = content
        table = self._table(content)
        self.header, self.separator = table.header, table.separator
        self._above = b""
        self._iso_times: set[int] = set()
        if not self._whole and isinstance(content, bytes):
            first, cells = next(table.rows, (2, []))
            self._iso_times = {
                position
                for position, (name, cell) in enumerate(zip(self.header, cells, strict=False))
                if role_of(name) in ("start", "end", "time", "date") and ISO_TIME.fullmatch(cell)
            }
            self._above = b"".join(content.splitlines(keepends=True)[: first - 1])

    def blocks(
        self,
        texts: Sequence[int],
        value: int | None = None,
        mark: str | None = None,
        progress: Progress | None = None,
    ) -> Iterator[Block]:
        """The columns `texts`, and `value` as numbers with that decimal mark or as text."""
        wanted = [*texts] if value is None else [*texts, value]
        yield from _from_rows(self._table(self._head, progress), wanted, 0)
        if self._whole:
            return
        assert isinstance(self._head, bytes)
        line, above = self._head.count(b"\n"), self._above.count(b"\n")
        pieces = self._pieces(len(self._head), progress)
        for piece, split in _ahead(partial(self._split, texts, value, mark), pieces):
            if split is None:
                data = self._read(piece)
                table = self._table(self._above + data)
                yield from _from_rows(table, wanted, line - above)
                line += data.count(b"\n")
            else:
                rows = len(split[0][texts[0]].codes)
                yield Block(range(line + 1, line + 1 + rows), *split)
                line += rows

    def _table(self, content: bytes | str, progress: Progress | None = None) -> Table:
        return find_table(content, header_score, self._sheet, progress if self._whole else None)

    def _pieces(self, start: int, progress: Progress | None) -> Iterator[range]:
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            while start < size:
                end = min(size, file.seek(start + BLOCK_BYTES) + len(file.readline()))
                yield range(start, end)
                start = end
                if progress:
                    progress(start, size)

    def _read(self, piece: range) -> bytes:
        with self._path.open("rb") as file:
            file.seek(piece.start)
            return file.read(len(piece))

    def _split(
        self, texts: Sequence[int], value: int | None, mark: str | None, piece: range
    ) -> tuple[dict[int, Coded], NDArray[np.float64] | None] | None:
        """None unless every line is a plain row of UTF-8."""
        if not find_spec("pyarrow"):
            return None
        import pyarrow as pa
        from pyarrow import csv

        with pa.OSFile(str(self._path)) as file:
            file.seek(piece.start)
            data = file.read_buffer(len(piece))
        names = [str(position) for position in range(len(self.header))]
        coded = pa.dictionary(pa.int32(), pa.string())
        for number in (pa.float64(), coded) if value is not None and mark else (coded,):
            types = {str(p): pa.string() if p in self._iso_times else coded for p in texts}
            types |= {} if value is None else {str(value): number}
            try:
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(
                        use_threads=False, block_size=len(piece) + 1, column_names=names
                    ),
                    csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                    csv.ConvertOptions(
                        column_types=types,
                        include_columns=[*types],
                        decimal_point=mark or ".",
                        null_values=["", "Null", "NULL", "null", "NA"],
                    ),
                )
            except pa.ArrowInvalid:
                continue
            columns = {int(name): _in_one(table[name]) for name in types}
            numbers = None if number == coded else as_numbers(columns.pop(value or 0))
            found = {
                position: (code_times if column.type == pa.string() else code_array)(column)
                for position, column in columns.items()
            }
            spelled = {p: c.texts for p, c in found.items() if not isinstance(c.texts, Timestamps)}
            # Files that were joined repeat their header, and an empty line is no row.
            if any(self.header[p] in cells for p, cells in spelled.items()) or all(
                "" in spelled.get(p, ()) for p in found
            ):
                return None
            return found, numbers
        return None


class ParquetTable:
    separator = None

    def __init__(self, path: Path) -> None:
        if not find_spec("pyarrow"):
            raise InputError("Parquet needs pyarrow. Run: pip install 'ecogrid[parquet]'")
        import pyarrow as pa
        from pyarrow import parquet

        self._path = path
        try:
            self._metadata = parquet.read_metadata(path)
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None
        self._names: list[str] = self._metadata.schema.to_arrow_schema().names
        self.header = [name.strip() for name in self._names]

    def blocks(
        self,
        texts: Sequence[int],
        value: int | None = None,
        mark: str | None = None,
        progress: Progress | None = None,
    ) -> Iterator[Block]:
        import pyarrow as pa
        from pyarrow import parquet

        names = [self._names[p] for p in (texts if value is None else [*texts, value])]

        def convert(batch: Any) -> tuple[dict[int, Coded], NDArray[np.float64] | None]:
            found = {p: code_array(batch[self._names[p]]) for p in texts}
            if value is None:
                return found, None
            column, kinds = batch[self._names[value]], pa.types
            if any(f(column.type) for f in (kinds.is_floating, kinds.is_integer, kinds.is_decimal)):
                return found, as_numbers(column)
            return found | {value: code_array(column)}, None

        row = 1
        try:
            with parquet.ParquetFile(self._path, pre_buffer=False) as file:
                batches = file.iter_batches(_PARQUET_ROWS, columns=names, use_threads=False)
                for count, converted in _meanwhile((len(b), convert(b)) for b in batches):
                    yield Block(range(row, row + count), *converted)
                    row += count
                    if progress:
                        progress(row - 1, self._metadata.num_rows)
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None


def open_table(path: Path, sheet: str | None) -> TextTable | ParquetTable | bytes:
    """A table that is read piece by piece, or else the file's content."""
    if path.is_file() and os.access(path, os.R_OK):
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head.startswith(b"PAR1"):
            return ParquetTable(path)
        document = head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[", b"<"))
        in_lines = b"\0" not in head and 0 < head.count(b"\n") >= head.count(b"\r") - 1
        if path.stat().st_size > LARGE_BYTES and in_lines and not document:
            return TextTable(path, None, sheet)
    return read_bytes(path)


def _from_rows(table: Table, wanted: Sequence[int], skipped: int) -> Iterator[Block]:
    while rows := list(islice(table.rows, _ROWS_AT_ONCE)):
        fitted = []
        for line, cells in rows:
            try:
                fitted.append(table.fit(cells))
            except InputError as error:
                raise at_line(line + skipped, error) from None
        columns = {position: code_cells(cells[position] for cells in fitted) for position in wanted}
        yield Block([line + skipped for line, _ in rows], columns)


def _in_one(column: Any) -> Any:
    """`combine_chunks` copies even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _meanwhile(items: Iterator[Any]) -> Iterator[Any]:
    """Each item, while another thread makes the next."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def _ahead(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each item with its result, in order, while the next few are worked on."""
    pending: deque[tuple[Any, Future[Any]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for item in items:
            pending.append((item, pool.submit(work, item)))
            if len(pending) > _THREADS:
                first, future = pending.popleft()
                yield first, future.result()
        for item, future in pending:
            yield item, future.result()


def _damaged(error: Exception) -> InputError:
    return InputError(f"The Parquet file cannot be read ({error}). Export it again.")
