"""What the workbook library leaves out of a sheet: hidden rows and columns, and error values.

A sheet's XML can be hundreds of megabytes. It is searched for the few tags that matter, since
parsing it a second time would take longer than all the rest.
"""

import re
from collections.abc import Iterator

from ecogrid.sources import limits

LAST_ROW = 2**20

_ATTRIBUTE = re.compile(rb"""([\w:]+)\s*=\s*["']([^"']*)""")
_TAG = re.compile(rb"<(?:\w+:)?(\w+)([^<>]*)>")
_ROW = re.compile(rb"<(?:\w+:)?row\b([^<>]*)>")
_HIDING = (rb"""hidden=["'](?:1|true)""", rb"""ht=["']0(?:\.\d*)?["']""")
_ERROR = rb"""t=["']e["']"""
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)|</(?:\w+:)?c>")
# Cells from column AA on that hold something, and rows of seven digits beyond 1,049,999.
_FAR = re.compile(
    rb""" r=["'](?:([A-Z]{2,})\d+["'][^<>]*(?<!/)>|[A-Z]?(?=\d{7})(?!10[0-4]\d{4}\D))"""
)


def check_extent(xml: bytes) -> None:
    """The library makes room for every cell up to the farthest, so that is checked beforehand."""
    far = set(_FAR.findall(xml))
    if b"" in far:
        limits.check_count(LAST_ROW + 1, LAST_ROW, "rows in a sheet")
    if far:
        columns = max(_column(letters[:8]) for letters in far) + 1
        limits.check_count(columns, limits.MAX_COLUMNS, "columns")
        rows = max(map(int, re.findall(rb""" r=["'][A-Z]*(\d{1,12})""", xml)))
        limits.check_count(rows * columns, limits.MAX_CELLS, "cells")


def hidden(xml: bytes) -> tuple[frozenset[int], frozenset[int]]:
    """The line numbers of rows that are hidden or filtered out, and the hidden columns."""
    rows: set[int] = set()
    columns: set[int] = set()
    unnumbered = set()
    for pattern in _HIDING:
        for tag, attributes in _tags_with(pattern, xml):
            if tag[1] == b"col":
                last = min(int(attributes[b"max"]), limits.MAX_COLUMNS)
                columns.update(range(int(attributes[b"min"]) - 1, last))
            elif tag[1] == b"row" and b"r" in attributes:
                rows.add(int(attributes[b"r"]))
            elif tag[1] == b"row":
                unnumbered.add(tag.start())
    line = 0
    for row in _ROW.finditer(xml) if unnumbered else ():
        line = int(dict(_ATTRIBUTE.findall(row[1])).get(b"r", line + 1))
        if row.start() in unnumbered:
            rows.add(line)
    return frozenset(rows), frozenset(columns)


def error_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The row and column, from 0, of each value such as `#REF!`, which the library leaves empty."""
    for tag, attributes in _tags_with(_ERROR, xml):
        if tag[1] == b"c":
            if not (place := re.fullmatch(rb"([A-Z]+)(\d+)", attributes.get(b"r", b""))):
                raise ValueError("a cell holds an error")
            value = _VALUE.search(xml, tag.end())
            text = value[1].decode() if value and value[1] else "#VALUE!"
            yield int(place[2]) - 1, _column(place[1]), text


def _tags_with(pattern: bytes, xml: bytes) -> Iterator[tuple[re.Match[bytes], dict[bytes, bytes]]]:
    for found in re.finditer(pattern, xml):
        start = found.start()
        tag = _TAG.match(xml, max(xml.rfind(b"<", max(start - 1000, 0), start), 0))
        if tag and tag.start() < start < tag.end() and xml[start - 1 : start].isspace():
            yield tag, dict(_ATTRIBUTE.findall(tag[2]))


def _column(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = number * 26 + letter - ord("A") + 1
    return number - 1
