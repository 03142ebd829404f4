"""Install numbers as spreadsheets mangle them."""

import re
from collections.abc import Sequence
from decimal import Decimal

from ecogrid.errors import InputError
from ecogrid.model.membership import MAX_INSTALL_NUMBER, install_number
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.numbers import GROUPERS, Number

_WHOLE = re.compile(r"([+-]?[0-9]{1,30})(?:[.,]0*)?")
_GROUPED = re.compile(
    rf"([+-]?[1-9][0-9]{{0,2}}([.,{GROUPERS}])[0-9]{{3}}(?:\2[0-9]{{3}}){{0,8}})(?:(?!\2)[.,]0+)?"
)
_SCIENTIFIC = re.compile(r"[+-]?[0-9](?:[.,][0-9]{1,30})?[eE][+-]?[0-9]{1,2}")
_METERING_POINT = re.compile(r"[0-9]{18}|[1-9](?:[.,][0-9]+)?[eE]\+?17")
_QUOTES = "'\"` \xb4\u2018\u2019\u201c\u201d\u201e\u2032"
"""What keyboards and word processors make of an apostrophe, too."""
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,]000")


def read_install_numbers(cells: Sequence[str]) -> list[int] | None:
    """The numbers of a column that has digits alone. Any other is read cell by cell."""
    digits = "".join(cells)
    if not (digits.isascii() and digits.encode().isdigit()):
        return None
    try:
        numbers = list(map(int, cells))
    except ValueError:
        return None
    return numbers if max(numbers) <= MAX_INSTALL_NUMBER else None


def refuse_metering_point(cell: str) -> None:
    if _METERING_POINT.fullmatch(cell.removeprefix("=").strip(_QUOTES).replace(" ", "")):
        raise InputError(
            f"{quoted(cell)} has 18 digits, so it looks like a metering point's number (GSRN). "
            "Use the DSO's install number, which has at most 10."
        )


def read_install_number(cell: str) -> int:
    if len(cell) < 10 and cell.isascii() and cell.isdigit():
        return int(cell)
    if not cell:
        raise InputError("There is no install number. Add it, or remove the row.")
    # '077777 and ="077777" are how people keep a spreadsheet from dropping the zero.
    text = cell.removeprefix("=").strip(_QUOTES)
    refuse_metering_point(cell)
    if _THOUSANDS_OR_DECIMALS.fullmatch(text):
        raise InputError(
            f"{quoted(cell)} is ambiguous: it may be {text[:-4]} or {text[:-4]}000. "
            "Write the install number with digits alone."
        )
    if whole := _WHOLE.fullmatch(text):
        return install_number(whole[1])
    if not isinstance(cell, Number) and (grouped := _GROUPED.fullmatch(text)):
        return install_number(grouped[1].replace(grouped[2], ""))
    if _SCIENTIFIC.fullmatch(text):
        value = Decimal(text.replace(",", "."))
        if int(value.as_tuple().exponent) > 0:
            raise InputError(
                f"{quoted(cell)} has lost digits to scientific notation. Format the column as "
                "text or whole numbers, and export it again from the original."
            )
        if value == int(value):
            return install_number(int(value))
    raise InputError(
        f"{quoted(cell)} is not an install number. Write a whole number, such as 77777."
    )
