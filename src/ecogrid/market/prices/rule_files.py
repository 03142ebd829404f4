"""The files that a rule can draw on: a list of charges, and imbalance prices to replay.

The market keeps their rows under a name with a digest, so that the log says which rows a rule
had, an edit can be undone, and the file itself is not needed again.
"""

import hashlib
import os
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from sqlalchemy import Connection

from ecogrid.market.log import storable
from ecogrid.market.prices import charges, imbalances
from ecogrid.model.charges import ChargeRow
from ecogrid.model.imbalances import QUARTER, Imbalance
from ecogrid.model.signals import Rule
from ecogrid.sources.grid.charges import read_named_charges
from ecogrid.sources.grid.imbalances import read_imbalance_file

File = str | os.PathLike[str] | None


class RuleFiles:
    """Read before the store is locked, since a whole country's charges take a while."""

    def __init__(
        self, rule: Rule, charges_file: File, replay_file: File, area: str, now: datetime
    ) -> None:
        self._charges: dict[str, list[ChargeRow]] = {}
        self._replay: list[Imbalance] = []
        if charges_file is not None:
            self._charges = read_named_charges(Path(charges_file), rule.charges)
            rule = replace(rule, charges_file=_name(Path(charges_file), self._charges))
        if replay_file is not None:
            self._replay = imbalances.shifted(read_imbalance_file(Path(replay_file), area), now)
            rule = replace(rule, replay=_name(Path(replay_file), self._replay))
        self.rule = rule
        """It names the files."""

    def store(self, db: Connection) -> None:
        if self.rule.charges_file:
            for name, rows in self._charges.items():
                charges.replace_rows(db, self.rule.charges_file, name, rows)
        if self.rule.replay and self._replay:
            imbalances.store_replay(db, self.rule.replay, self._replay)

    def begin_replay(self, db: Connection, change: int, now: datetime) -> None:
        """Make known what is due, so that the very first slot has its imbalance."""
        if (source := self.rule.replay) and self._replay:
            due = imbalances.replayed(db, source, now - self.rule.imbalance_age - 2 * QUARTER, now)
            if new := imbalances.unknown(db, source, due):
                imbalances.store_versions(db, source, new, change, now)


def _name(path: Path, content: object) -> str:
    return f"{storable(path.name)}#{hashlib.sha256(repr(content).encode()).hexdigest()[:12]}"
