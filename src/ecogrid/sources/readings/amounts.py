"""The values of readings. `1.234` is read as the column's other values show, and never guessed."""

import math
import re
from collections.abc import Iterable, Sequence

from ecogrid.errors import InputError
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.numbers import GROUPERS, Number, is_blank

_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{GROUPERS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]{{1,2}})?"
    )
    for mark, other in (".,", ",.")
}


def find_mark(blocks: Iterable[Sequence[str]], separator: str | None, usual: str | None) -> str:
    """The decimal mark, from the first block that shows it. Later values must then agree."""
    doubtful: list[str] = []
    whole = False
    for texts in blocks:
        for text in (_bare(text) for text in texts if not isinstance(text, Number)):
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if _EITHER_WAY.fullmatch(text):
                doubtful = doubtful or [text]
            whole = whole or text.isdigit()
        if not doubtful:
            break
    likely = usual or {",": ".", ";": ","}.get(separator or "")
    if not doubtful:
        return likely or "."
    # Whole numbers beside 1.234 hint at thousands, unless commas also part the cells.
    if likely and likely in doubtful[0] and (usual or separator == "," or not whole):
        return likely
    raise InputError(
        f"{quoted(doubtful[0])} is ambiguous: its mark may be a decimal mark or a thousands "
        "separator. Name the decimal mark with --decimal . or --decimal ,"
    )


def read_amount(cell: str, mark: str) -> float:
    """NaN where the cell says that there is no value."""
    if is_blank(cell):
        return math.nan
    text, mark = _bare(cell), "." if isinstance(cell, Number) else mark
    if not _SPELLINGS[mark].fullmatch(text):
        if any(spelling.fullmatch(text) for spelling in _SPELLINGS.values()):
            raise InputError(
                f"{quoted(cell)} does not have the decimal mark {mark!r}. Write all values alike, "
                "and check --decimal."
            )
        raise InputError(f"{quoted(cell)} is not a reading. Write a number, such as 0.25.")
    return float(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(",", "."))


def _bare(cell: str) -> str:
    return cell.lstrip("'").replace("\N{MINUS SIGN}", "-")
