"""Prices as people and spreadsheets write them."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal

from ecogrid.errors import InputError
from ecogrid.model.prices import MAX_DECIMALS, MAX_WHOLE_DIGITS, parse_value
from ecogrid.sources.text.content import quoted

_NO_PRICE = frozenset(
    {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/e", "n/a", "na", "#n/a", "#i/t"}
    | {"nan", "null", "none"}
)
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
GROUPERS = _SPACES + "'\N{RIGHT SINGLE QUOTATION MARK}"
"""Thousands separators that are nobody's decimal mark."""

_MINUS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNGROUPED = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_GROUPED = re.compile(
    rf"[+-]?[1-9][0-9]{{0,2}}([.,{GROUPERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]+)?"
)
_SYMBOLS = {"EUR": "€", "GBP": "£", "USD": "$", "DKK": "kr", "NOK": "kr", "SEK": "kr"}


class Number(str):
    """A value that its file marks as a number, so that a point in it is a decimal point."""

    __slots__ = ()


def is_blank(text: str) -> bool:
    """Whether a cell says that there is no price."""
    return text.lower() in _NO_PRICE


def read_plain(text: str) -> Decimal | None:
    """A price in a format that prescribes a decimal point."""
    if is_blank(text):
        return None
    if "," in text or not _UNGROUPED.fullmatch(text):
        raise InputError(f"{quoted(text)} is not a price. Write a number, such as 412.50.")
    return parse_value(text)


class PriceReader:
    """Reads one column. `1.234` is read as the column's other values show, and never guessed."""

    def __init__(
        self,
        column: Iterable[str],
        currency: str,
        *,
        mark: str | None,
        separator: str | None,
        usual: str | None,
    ) -> None:
        """`mark` is the decimal mark that the operator gave, and `usual` that of the format."""
        self._usual = usual
        symbols = rf"(?:{currency}|{re.escape(_SYMBOLS.get(currency, currency))}\.?)"
        self._symbol = re.compile(rf"^([+-]?){symbols}\s*|\s*{symbols}$", re.IGNORECASE)
        self._column = column
        self._separator = separator
        self._told = mark
        self._mark = mark
        self._is_plain = _plain(mark, mark)

    def read(self, cell: str) -> Decimal | None:
        if self._is_plain(cell):
            return Decimal(cell.replace(",", "."))
        if isinstance(cell, Number) or is_blank(cell):
            return read_plain(cell)
        text = self._bare(cell)
        if _EITHER_WAY.fullmatch(text):
            if self._mark is None:
                self._mark = self._settle(cell)
                self._is_plain = _plain(None, self._mark)
            return parse_value(text.replace(text[-4], "." if text[-4] == self._mark else ""))
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        elif not _UNGROUPED.fullmatch(text):
            raise InputError(f"{quoted(cell)} is not a price. Write a number, such as 412.50.")
        if self._told and _mark_in(text) not in (None, self._told):
            raise InputError(
                f"{quoted(cell)} does not have the decimal mark {self._told!r}. Check --decimal."
            )
        value = parse_value(text.replace(",", "."))
        if int(value.as_tuple().exponent) > 0:
            raise InputError(
                f"{quoted(cell)} has lost digits to scientific notation. "
                "Format the column as numbers and save the file again."
            )
        return value

    def _bare(self, cell: str) -> str:
        """The number without its currency sign, and with an ordinary minus in front."""
        if _UNGROUPED.fullmatch(cell):
            return cell
        text = cell.translate(_MINUS).lstrip("'")
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        text = self._symbol.sub(r"\1", text)
        return "-" + text[:-1] if text.endswith("-") else text

    def _settle(self, cell: str) -> str:
        cells = {cell for cell in self._column if not isinstance(cell, Number)}
        texts = [self._bare(cell) for cell in cells if not is_blank(cell)]
        marks = {mark for text in texts if (mark := _shown_mark(text))}
        if len(marks) == 1:
            return marks.pop()
        if self._usual and not marks and self._usual in cell:
            return self._usual
        # Whole numbers beside 1.234 would hint at thousands. Without them the separator tells:
        # spreadsheets use semicolons where the comma is the decimal mark.
        likely = {",": ".", ";": ","}.get(self._separator or "")
        if likely and not marks and all(likely in text for text in texts):
            return likely
        raise InputError(
            f"{quoted(cell)} is ambiguous: its mark may be a decimal mark or a thousands "
            "separator. Name the decimal mark with --decimal . or --decimal ,"
        )


def _plain(told: str | None, settled: str | None) -> Callable[[str], object]:
    """A test for the numbers that need no interpreting, which nearly all are."""
    open_marks = "".join(mark for mark in ".," if mark != settled)
    return re.compile(
        rf"(?!-[0.,]+$|-?[1-9][0-9]{{0,2}}[{open_marks}][0-9]{{3}}$)"
        rf"-?[0-9]{{1,{MAX_WHOLE_DIGITS}}}(?:[{told or '.,'}][0-9]{{1,{MAX_DECIMALS}}})?"
    ).fullmatch


def _mark_in(text: str) -> str | None:
    return "," if "," in text else "." if "." in text else None


def _shown_mark(text: str) -> str | None:
    """The decimal mark that a value leaves no doubt about."""
    if _EITHER_WAY.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return _mark_in(text.replace(grouped[1], "")) or {".": ",", ",": "."}.get(grouped[1])
    return _mark_in(text) if _UNGROUPED.fullmatch(text) else None
