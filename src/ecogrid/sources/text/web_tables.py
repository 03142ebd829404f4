"""The tables of a web page. Several services send one under the name of an `.xls` workbook."""

import re

from lxml import etree

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.text.content import without_invisibles
from ecogrid.sources.text.grids import Grid, Merge, spread

_OPENING = re.compile(
    r"(?i)<(!doctype\s+html|html|head|meta|body|style|table|div|h[1-6]|p)[\s>]", re.ASCII
)
_FIRST_TAG = re.compile(r"<(?!\?|!--)")
_HIDDEN = re.compile(r"(?i)display\s*:\s*none")
_CAPTIONS = "caption | preceding-sibling::*[not(self::table or self::style or self::script)]"


def has_web_table(text: str) -> bool:
    tag = _FIRST_TAG.search(text, 0, 4096) if text[:4096].lstrip().startswith("<") else None
    return bool(tag and _OPENING.match(text, tag.start()) and re.search(r"(?i)<table", text))


def read_web_tables(text: str) -> list[Grid]:
    """Each table that holds no other, named by its number."""
    limits.check_size(len(text), limits.MAX_DOCUMENT_BYTES)
    # The parser mends whatever it is given, so half a number would pass for a whole one.
    if len(re.findall(r"(?i)<table\b", text)) > len(re.findall(r"(?i)</table\b", text)):
        raise InputError("The file is cut short within its table. Download it again.")
    parser = etree.HTMLParser(encoding="utf-8", remove_comments=True, huge_tree=True)
    root = etree.fromstring(text.encode(), parser)
    for line_break in root.iter("br"):
        line_break.text = " "
    tables = [table for table in root.iter("table") if table.find(".//table") is None]
    return [_grid(str(number), table) for number, table in enumerate(tables, 1)]


def _grid(name: str, table: etree._Element) -> Grid:
    rows = list(table.iter("tr"))
    cells: list[list[str]] = []
    merges = []
    taken_until: dict[int, int] = {}
    for index, row in enumerate(rows):
        texts: list[str] = []
        for cell in row.iterchildren("td", "th"):
            while taken_until.get(len(texts), 0) > index:
                texts.append("")
            down, across = _span(cell, "rowspan"), _span(cell, "colspan")
            limits.check_count(len(texts) + across, limits.MAX_COLUMNS, "columns")
            if down > 1 or across > 1:
                columns = range(len(texts), len(texts) + across)
                merges.append(Merge(range(index, index + down), columns))
                taken_until |= dict.fromkeys(columns, index + down)
            texts += [_text(cell)] + [""] * (across - 1)
        cells.append(texts)
    width = max(map(len, cells), default=0)
    limits.check_count(width * len(cells), limits.MAX_CELLS, "cells")
    for texts in cells:
        texts += [""] * (width - len(texts))
    spread(cells, merges)
    hidden = (
        line
        for line, row in enumerate(rows, 1)
        if "hidden" in row.attrib or _HIDDEN.search(row.get("style", ""))
    )
    caption = " ".join(map(_text, table.xpath(_CAPTIONS)))
    return Grid(name, cells, frozenset(hidden), caption=caption)


def _span(cell: etree._Element, name: str) -> int:
    text = cell.get(name, "").strip()
    return max(int(text), 1) if re.fullmatch("[0-9]{1,7}", text) else 1


def _text(element: etree._Element) -> str:
    return " ".join(without_invisibles("".join(element.itertext())).split())
