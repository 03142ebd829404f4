"""How much input is taken. Each limit is well above real use, and checked before the work."""

from ecogrid.errors import InputError

MIB = 2**20
MAX_FILE_BYTES = 1024 * MIB
MAX_DOCUMENT_BYTES = 512 * MIB
"""JSON and XML take many times their size in memory."""
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 50_000_000
"""In a sheet, empty ones included."""
MAX_PRICES = 2_000_000
MAX_INFLATION = 100
"""Real workbooks unpack to about ten times their size."""
MAX_REPLY_BYTES = 64 * MIB


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"The file is larger than the limit of {limit // MIB:,} MiB. Split it.")


def check_count(number: int, limit: int, things: str) -> None:
    if number > limit:
        raise InputError(f"The file has more than the limit of {limit:,} {things}. Split it.")
