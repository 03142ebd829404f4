"""Reads files of readings, whose formats are recognised by content."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from ecogrid.errors import InputError
from ecogrid.sources.progress import Progress
from ecogrid.sources.readings.blocks import TextTable, open_table
from ecogrid.sources.readings.cleaning import Series, clean
from ecogrid.sources.readings.eloverblik import read_json
from ecogrid.sources.readings.findings import Finding, Findings
from ecogrid.sources.readings.meters import Owners
from ecogrid.sources.readings.options import ReadingOptions
from ecogrid.sources.readings.spool import Channel, Spool
from ecogrid.sources.readings.tables import TableReader
from ecogrid.sources.text.content import decode, is_workbook
from ecogrid.sources.text.documents import parse_json

File = str | os.PathLike[str]


class Readings:
    """The readings of some files, one household at a time, so that memory stays level."""

    def __init__(
        self,
        files: File | Iterable[File],
        meters: File | None = None,
        options: ReadingOptions | None = None,
        *,
        numbered: bool = False,
        progress: Progress | None = None,
    ) -> None:
        """If `numbered`, every household must be an install number, and is spelled as one."""
        paths = [*map(Path, [files] if isinstance(files, str | os.PathLike) else files)]
        if not paths:
            raise InputError("Name at least one file of readings.")
        self._findings, self._spool = Findings(), Spool()
        self._reported: set[str] = set()
        try:
            owners = Owners(
                None if meters is None else Path(meters), self._findings, numbered=numbered
            )
            for path in paths:
                try:
                    self._read(path, options or ReadingOptions(), owners, progress)
                except InputError as error:
                    named = str(error).startswith("Cannot read")
                    raise InputError(str(error) if named else f"{path}: {error}") from None
        except BaseException:
            self.close()
            raise
        self._channels: defaultdict[str, list[Channel]] = defaultdict(list)
        for channel in self._spool.channels:
            self._channels[channel.household].append(channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._spool.close()

    @property
    def households(self) -> list[str]:
        return sorted(self._channels, key=lambda name: (len(name), name))

    @property
    def earliest(self) -> int:
        """The earliest time that a row gives, in seconds since 1970."""
        return self._spool.earliest

    def __iter__(self) -> Iterator[tuple[str, Series]]:
        return ((name, series) for name in self.households if (series := self.of(name)))

    def of(self, household: str) -> Series | None:
        """None if it has no reading."""
        if household not in self._channels:
            return None
        findings = Findings() if household in self._reported else self._findings
        self._reported.add(household)
        rows = [(channel, self._spool.rows(channel)) for channel in self._channels[household]]
        return clean(household, rows, findings) or None

    def findings(self) -> list[Finding]:
        """About the files, and about the households that have been asked for."""
        return self._findings.listed()

    def _read(
        self, path: Path, options: ReadingOptions, owners: Owners, progress: Progress | None
    ) -> None:
        table = open_table(path, options.sheet)
        if isinstance(table, bytes):
            content = table if is_workbook(table) else decode(table)
            if isinstance(content, str) and content.lstrip().startswith(("{", "[")):
                read_json(parse_json(content), str(path), self._spool, owners, self._findings)
                return
            table = TextTable(path, content, options.sheet)
        TableReader(path, table, options, owners, self._findings).read(self._spool, progress)
