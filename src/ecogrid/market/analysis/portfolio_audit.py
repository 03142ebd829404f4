"""The part of the audit that covers portfolios: each party was told of its own households only."""

from typing import Any

import numpy as np
from sqlalchemy import Connection

from ecogrid.market import portfolios
from ecogrid.market.analysis.archive_reader import PORTFOLIO_MESSAGES, PORTFOLIO_ROWS
from ecogrid.market.analysis.findings import AuditReport
from ecogrid.market.analysis.membership_audit import MembershipAudit
from ecogrid.model.messages import Announcement
from ecogrid.model.streams import Update


class PortfolioAudit:
    """Its announcements must be given in turn with the market's, in order of their last change."""

    def __init__(
        self, db: Connection, members: MembershipAudit, report: AuditReport, cutoff: int
    ) -> None:
        self._db, self._members, self._report, self._cutoff = db, members, report, cutoff

    def compare(self, row: Any, message: Announcement) -> None:
        held = set(portfolios.households_after(self._db, row.portfolio, row.change))
        named = set(np.unique(message.members.household).tolist()) if row.households else set()
        lead = f"Message {row.sequence}, for {row.party!r},"
        if strangers := named - held:
            self._report.add_problem(
                f"{lead} names household {min(strangers)}, which was not in its portfolio."
            )
        if message.update is Update.FULL:
            if lacking := held - named:
                self._report.add_problem(
                    f"{lead} lacks household {min(lacking)}, which was in its portfolio."
                )
            self._members.compare_portfolio(row, message.members, named)
            return
        of_base = PORTFOLIO_MESSAGES.sequence == row.base
        own = PORTFOLIO_MESSAGES.portfolio == row.portfolio
        base = self._db.execute(PORTFOLIO_ROWS.where(of_base, own)).first()
        if base is None and row.expires >= self._cutoff:
            self._report.add_problem(
                f"Message {row.base}, the `full` that {row.sequence} builds on, is missing."
            )
        if row.households:
            self._members.compare_changes(row, message.members, base.change if base else None, held)
        else:
            self._report.announcements += 1
