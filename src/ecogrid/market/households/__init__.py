"""Which household follows which stream, when: the rules, the timelines and their changes."""

from ecogrid.market.households.assigning import HistoryEntry, Outcome

__all__ = ["HistoryEntry", "Outcome"]
