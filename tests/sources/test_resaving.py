"""The public tables, saved again with every mix of the habits that spreadsheets have."""

import csv
import io
import random
import re
from datetime import datetime

import pytest

from support.environment import public_file
from support.price_documents import workbook

SAVINGS = 25
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman", "cp850", "xlsx")
DATES = (
    "{0:%Y-%m-%d %H:%M:%S}",
    "{0:%Y-%m-%dT%H:%M}",
    "{0:%Y/%m/%d %H:%M}",
    "{0:%d-%m-%Y %H:%M}",
    "{0:%d.%m.%Y %H.%M}",
    "{0:%d/%m/%Y %H:%M}",
    "{0:%d-%m-%y %H:%M}",
    "{0:%d %b %Y %H:%M}",
    "{0.month}/{0.day}/{0.year} {0.hour}:{0:%M}",
    "{0.month}/{0.day}/{0:%y %I:%M %p}",
)
TITLES = ([], [["Spotpriser på Bornholm"], []], [["Export"], ["Created", "2026-01-13 10:00"]])
_TIME = re.compile(r"(\d{4}|\d\d)[-./](\d\d)[-./](\d{4}|\d\d) (\d\d:\d\d)(:00)?")


def instant(match):
    year, day = sorted(match.group(1, 3), key=len, reverse=True)
    return datetime.fromisoformat(f"{year}-{match[2]}-{day}T{match[4]}")


def saved_again(rows, choose):
    encoding, dates, mark = choose(ENCODINGS), choose(DATES), choose(".,")
    native = encoding == "xlsx" and choose([True, False])

    def cell(text):
        if re.fullmatch(r"-?\d+[.,]\d+", text):
            return float(text.replace(",", ".")) if native else re.sub("[.,]", mark, text)
        if native and (whole := _TIME.fullmatch(text)):
            return instant(whole)
        return _TIME.sub(lambda match: dates.format(instant(match)), text)

    body = [[cell(text) for text in row] for row in rows[1:]]
    gap = choose([[], [[]], [[""] * len(rows[0])] * 2])
    table = [*choose(TITLES), rows[0], *body[:7], *gap, *body[7:], *gap]
    if encoding == "xlsx":
        return workbook(Sheet=table)
    csv.writer(
        text := io.StringIO(),
        delimiter=choose(",;\t|"),
        lineterminator=choose(["\n", "\r\n", "\r"]),
        quoting=choose([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(table)
    return text.getvalue().encode(encoding)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "area"),
    [
        ("eds_dayaheadprices_DK2_15min_25h_2025-10-26.csv", "DK2"),
        ("eds_elspotprices_7areas_hourly_25h_2024-10-27.csv", "SE4"),
        ("entsoe_web_new_FI_15min_25h_2025-10-26.csv", "FI"),
        ("entsoe_web_old_DK1_hourly_23h_2024-03-31.csv", "DK1"),
    ],
)
def test_a_public_table_gives_the_same_prices_however_it_is_saved(read, name, area):
    text = public_file(f"prices/{name}").read_text("utf-8-sig")
    rows = list(csv.reader(text.splitlines(), delimiter=";" if name.startswith("eds") else ","))
    expected, choose = read(text, area=area).prices, random.Random(name).choice
    assert expected
    for _ in range(SAVINGS):
        content = saved_again(rows, choose)
        assert read(content, area=area).prices == expected, content[:400]
