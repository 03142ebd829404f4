"""The price files that people import, in every format.

The first byte of an input chooses the options, and whether the rows go into a workbook: mutated
zip files would hardly ever open. A finding is an error that is not an `InputError`, or a series
that is out of order or has a price that is no number.
"""

import os
import re
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from ecogrid.errors import InputError
from ecogrid.sources.prices.dr_event import write_dr_event
from ecogrid.sources.prices.files import PriceOptions, read_price_file
from ecogrid.wire.price_json import write_price_json
from support.price_documents import acknowledgement, period, publication, time_series, workbook
from support.signing import HOUR, NOW, series

MAX_BYTES = 16_384
VALUE = re.compile(rb'[^"<>,;\t\n{}\[\]]+')
RECORD = re.compile(rb"<([\w.]+)[^<>]*>[^<>]*</\1>|\{[^{}]*\},|.+\n")
TOKENS = [
    *(b"null", b"true", b"[]", b"{}", b"NaN", b"1e999999", b"n/e", b"\xef\xbb\xbf", b"sep=;\n"),
    *(b"24:00", b"-02-29", b"+14:00", b"0001-01-01", b"9999-12-31", b" (CEST)", b" PM", b"P1D"),
    *(b"EUR/kWh", "øre".encode(), b"Date", b"Hour", b"Area", b"Unit", "²".encode()),
]
OPTIONS = [
    PriceOptions(),
    PriceOptions(default_area="DK1", currency="EUR", default_timezone="Europe/Copenhagen"),
    PriceOptions(currency="DKK", file_currency="EUR", rate=Decimal("7.46"), timezone="UTC"),
    PriceOptions(currency="EUR", timezone="America/Santiago", resolution=timedelta(minutes=15)),
]
AS_WORKBOOK = 255
TABLES = [
    b"start_utc,end_utc,price,currency,unit\n2026-03-02T12:00:00Z,2026-03-02T13:00:00Z,1,EUR,MWh\n",
    b"Date;Hour;Price (EUR/MWh)\n26.10.2025;02:00;1.234,5\n26.10.2025;02:00;-3,25\n",
    b"time\tprice\n3/29/2026 1:00 AM\t12.5\n3/29/2026 3:00 AM\t0\n",
    b"time,price\n46083,12.5\n46083.25,13\n",
]


class Target:
    def __init__(self, corpus):
        self.path = corpus.with_name(f"{corpus.name}-input")

    def seeds(self):
        prices = series(NOW, ["412.50", "0", "-0.01"], HOUR)
        points = period("2026-03-01T23:00", "2026-03-02T03:00", "PT60M", {1: "1.5", 3: "-2"})
        samples = [
            *TABLES,
            publication(time_series(points, sequence=1)).encode(),
            acknowledgement().encode(),
            write_dr_event(prices, NOW),
            write_price_json(prices, "EUR", NOW),
            *_public_samples(),
        ]
        yield from (bytes([n]) + sample for sample in samples for n in range(len(OPTIONS)))
        yield from (bytes([AS_WORKBOOK]) + table for table in TABLES)

    def __call__(self, data):
        if not data:
            return
        self.path.write_bytes(_as_workbook(data[1:]) if data[0] == AS_WORKBOOK else data[1:])
        try:
            read = read_price_file(self.path, OPTIONS[data[0] % len(OPTIONS)])
        except InputError:
            return
        assert all(p.start < p.end and p.value.is_finite() for p in read.prices), "a false price"
        assert all(a.end <= b.start for a, b in pairwise(read.prices)), "prices overlap"
        read.summary()


def _public_samples():
    """Real files, where there are some: the first rows of a table, and small documents whole."""
    folder = os.environ.get("ECOGRID_PUBLIC_FILES")
    for path in sorted(Path(folder, "prices").glob("*.*")) if folder else ():
        data = path.read_bytes()
        if path.suffix == ".csv":
            yield b"".join(data.splitlines(keepends=True)[:20])
        elif len(data) < MAX_BYTES:
            yield data


def _as_workbook(data):
    text = ILLEGAL_CHARACTERS_RE.sub("", data.decode("latin-1"))
    rows = [list(map(_cell, re.split("[,;\t]", line)[:50])) for line in text.split("\n")[:50]]
    return workbook(prices=rows)


def _cell(text):
    with suppress(ValueError):
        return float(text)
    return text
