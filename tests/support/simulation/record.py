"""Holds the market's exports, proofs and audit against what was sent at the time."""

import csv
import re
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from support.simulation.world import Violation

_GAPS = ("unrecorded", "ambiguous")


@dataclass(frozen=True)
class Heard:
    """What a subscriber with a perfect line was told for an instant of the market's clock."""

    at: datetime
    household: int
    stream: str | None
    price: object

    def __str__(self):
        price = self.price and f"{self.price.value} until {self.price.end:%H:%M}"
        return f"{self.household} was on {self.stream} at {self.at:%H:%M:%S}, for {price}"


def check_audit(market):
    if problems := market.audit().problems:
        raise Violation("audit", problems[0])


def check_proof(market, heard, out):
    """If the clock passed the instant twice, there may be two truths, and it must say so."""
    proof = market.prove(heard.household, out, at=heard.at)
    same = proof.stream == heard.stream and (
        heard.price is None or (proof.price and proof.price.value == heard.price.value)
    )
    if not (same or re.search("set back|restored from a backup", str(proof.notes))):
        raise Violation(
            "proof",
            f"{heard}, but the proof has {proof.stream} at {proof.price}, and {proof.notes}",
        )


def check_export(market, everything, out):
    market.export.slots(out, households=sorted({heard.household for heard in everything}))
    with out.open(newline="", encoding="utf-8") as file:
        rows = {
            (int(row["household"]), datetime.fromisoformat(row["start_utc"])): row
            for row in csv.DictReader(file)
        }
    for heard in everything:
        if heard.price is None or heard.at != heard.price.start:
            continue
        row = rows.get((heard.household, heard.at))
        covering = row or next(
            (
                each
                for (household, start), each in rows.items()
                if household == heard.household
                and start <= heard.at < datetime.fromisoformat(each["end_utc"])
            ),
            None,
        )
        if covering and covering["status"] in _GAPS:
            continue
        found = row and (
            row["stream"],
            datetime.fromisoformat(row["end_utc"]),
            Decimal(row["price"] or "NaN"),
        )
        if found != (heard.stream, heard.price.end, heard.price.value):
            raise Violation(
                "export", f"{heard}, but the export has {covering and [*covering.values()]}"
            )
