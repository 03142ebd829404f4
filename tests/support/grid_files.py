"""Made-up files and records of ImbalancePrice and DatahubPricelist."""

import json
from decimal import Decimal

from support.feed_server import DKK_PER_EUR, QUARTER

GLN = "5790000705689"
GRID, TAX = f"{GLN}:C", "5790000432752:EA-001"


def imbalance_file(folder, start, *euros, spot=50, area="DK2"):
    """A quarter for each price from `start` on. None is a null."""
    lines = ["TimeUTC,PriceArea,ImbalancePriceEUR,ImbalancePriceDKK,SpotPriceEUR"]
    for number, price in enumerate(euros):
        prices = "," if price is None else f"{price},{Decimal(price) * DKK_PER_EUR}"
        lines.append(f"{start + number * QUARTER:%Y-%m-%d %H:%M:%S},{area},{prices},{spot}")
    path = folder / "imbalance.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


def charge(name, start, end, *prices, **columns):
    """With one price it is for the whole day, and otherwise for each hour."""
    gln, code = name.split(":")
    return {
        "GLN_Number": gln,
        "ChargeType": "D03",
        "ChargeTypeCode": code,
        "ValidFrom": f"{start}T00:00:00",
        "ValidTo": end and f"{end}T00:00:00",
        "ResolutionDuration": "P1D" if len(prices) == 1 else "PT1H",
        **{f"Price{n + 1}": prices[n] if n < len(prices) else None for n in range(24)},
        **columns,
    }


def charge_file(folder, *records, name="charges.json"):
    path = folder / name
    path.write_text(json.dumps({"records": records}))
    return path
