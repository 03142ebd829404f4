"""How a table names households: by install number, or by a keyed hash of it."""

import codecs
import hmac
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ecogrid.errors import InputError
from ecogrid.market.analysis.table_files import Column
from ecogrid.model.membership import install_number

MAKE_A_KEY = "Make one with: openssl rand -hex 32 > KEYFILE"
_STRONG_BYTES, _LONGEST_KEY = 16, 2**16
_HEX_DIGITS = 24
_LONG_NUMBER = 10
"""So many digits in a name may be a metering point."""

Household = TypeVar("Household", int, str)


class Pseudonyms:
    """Without a key, every name stays as it is."""

    def __init__(self, key: bytes | None = None) -> None:
        self._key = key
        self.is_keyed = key is not None
        self.is_weak = key is not None and len(key) < _STRONG_BYTES
        self.column = Column("household", "text" if self.is_keyed else "integer")

    def of(self, household: int | str) -> int | str:
        if self._key is None:
            return household
        if isinstance(household, str):
            with suppress(InputError):
                household = install_number(household)
        # The letter keeps a spreadsheet from reading a hash such as 1234e5 as a number.
        return "h" + hmac.digest(self._key, str(household).encode(), "sha256").hex()[:_HEX_DIGITS]

    def in_order(self, households: Iterable[Household]) -> list[Household]:
        """By the name in the table. In order of install number, rows would give themselves away."""
        return sorted(households, key=self.of)

    def of_party(self, name: str) -> str:
        return str(self.of(f"party {name}")) if self.is_keyed else name

    def within(self, text: str, household: int | None = None) -> str:
        """A device's or a roster's own words, less any long number and the `household`'s."""
        own = None if household is None else abs(household)

        def hide(found: re.Match[str]) -> str:
            if len(digits := found[0]) >= _LONG_NUMBER or int(digits) == own:
                return str(self.of(f"digits {digits}"))
            return digits

        return re.sub("[0-9]+", hide, text) if self.is_keyed else text


Key = str | os.PathLike[str] | Pseudonyms | None


def read_key(file: Key) -> Pseudonyms:
    """A missing file is never made: after a slip, two tables would silently fail to join."""
    if file is None or isinstance(file, Pseudonyms):
        return file or Pseudonyms()
    try:
        with Path(file).open("rb") as opened:
            content = opened.read(_LONGEST_KEY + 1)
    except OSError as error:
        raise InputError(f"Cannot read the key {file}: {error.strerror}. {MAKE_A_KEY}") from None
    # What an editor adds in saving the file must not change the pseudonyms.
    key = content.removeprefix(codecs.BOM_UTF8).strip()
    if not key or len(content) > _LONGEST_KEY:
        raise InputError(f"{file} is {'too large for a key' if key else 'empty'}. {MAKE_A_KEY}")
    return Pseudonyms(key)
