"""The one place where a file is opened and its bytes become text."""

import codecs
import re
from collections.abc import Iterable
from functools import partial
from itertools import groupby, islice
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.sources import limits

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV or xlsx",
    b"PAR1": "Parquet. Export the table as CSV or xlsx",
}
_INVISIBLE = (
    "\ufeff\u200b\u200c\u200d\u2060\x1a\xad"
    "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"  # Of direction.
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_SIGNS_OF = {
    "cp1252": re.compile("[æøåÆØÅäöüé€£\N{NO-BREAK SPACE}\N{EN DASH}]"),
    "mac_roman": re.compile("[æøåØÅäöÖ](?=[a-z])|(?<=[a-z])[øå]|[€£](?=/)"),
    "cp850": re.compile("[øåØÅäöÖ](?=[a-z])|(?<=[a-z])[æøå]|£(?=/)"),
}
_OFTEN_GARBLED = "æøåÆØÅäöüÖ€£\N{ACUTE ACCENT}\N{NO-BREAK SPACE}"
"""By a program that took UTF-8 for Windows-1252, and saved the result."""
_SAMPLE = 2**16
_QUOTED_LENGTH = 60
_LINES_LISTED = 10


def read_bytes(path: Path) -> bytes:
    try:
        limits.check_size(path.stat().st_size, limits.MAX_FILE_BYTES)
        with path.open("rb") as file:
            # A pipe has no size to check in advance.
            chunks, size = [], 0
            while chunk := file.read(16 * limits.MIB):
                chunks.append(chunk)
                size += len(chunk)
                limits.check_size(size, limits.MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return b"".join(chunks)


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or, failing those, a Western code page."""
    for magic, advice in _FOREIGN.items():
        if data.startswith(magic):
            raise InputError(f"The file is {advice}.")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"The file begins as {encoding.upper()} but is damaged or cut short. Save it again."
            ) from None
        # Byte by byte, because files that have been joined or edited mix the two.
        text = data.decode(errors="surrogateescape")
        text = _NOT_UTF8.sub(partial(_in_code_page, _code_page(text[:_SAMPLE])), text)
    if "Ã" in text or "â" in text or "Â" in text:
        for letter in _OFTEN_GARBLED:
            text = text.replace(letter.encode().decode("cp1252"), letter)
    text = without_invisibles(text).rstrip("\0")
    if "\0" in text:
        raise InputError("The file is not text. Save it as CSV or xlsx.")
    if not text or text.isspace():
        raise InputError("The file is empty. Check that it was saved or downloaded whole.")
    return text


def without_invisibles(text: str) -> str:
    """Drop the marks that joined files and text pasted from the web bring along."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def quoted(value: object) -> str:
    """A piece of a file, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "...")


def list_lines(lines: Iterable[int], noun: str = "row") -> str:
    """Such as `row 3`, or `rows 3, 7-9 and 120 more`."""
    ordered = sorted(lines)
    runs = groupby(enumerate(ordered), key=lambda pair: pair[1] - pair[0])
    shown = [[line for _, line in run] for _, run in islice(runs, _LINES_LISTED)]
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in shown)
    more = len(ordered) - sum(map(len, shown))
    return f"{noun}{'s' * (len(ordered) > 1)} {text}" + (f" and {more:,} more" if more else "")


def _code_page(sample: str) -> str:
    """Excel also saves CSV for DOS and for the Macintosh. Only one of them gives Danish."""

    def sense(page: str) -> int:
        text = _NOT_UTF8.sub(partial(_in_code_page, page), sample)
        return len(_SIGNS_OF[page].findall(text))

    return max(_SIGNS_OF, key=sense)


def _in_code_page(page: str, stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(page, errors="replace")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, Latin letters in UTF-16 show as a zero in every other byte.
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) // 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) // 2 and not odd.count(0):
        return "utf-16-be"
    return None
