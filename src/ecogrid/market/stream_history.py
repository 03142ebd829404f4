"""A stream's settings as the log keeps them, and the experiments that an edit would reach."""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, select

from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.store import tables
from ecogrid.model.prices import format_value
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import to_micros

Data = Mapping[str, Any]

_PLAIN = ("flat", "feed", "feed_area", "feed_rate", "moderate", "high", "public")


def settings_of(stream: MarketStream, catalogue: Catalogue) -> dict[str, Any]:
    """As JSON holds them, under the names of `StreamOptions`."""
    plain = {name: getattr(stream, name) for name in _PLAIN}
    return {
        "name": stream.name,
        **{name: format_value(v) if isinstance(v, Decimal) else v for name, v in plain.items()},
        "base": None if stream.base is None else catalogue[stream.base].name,
        "rule": stream.rule and stream.rule.to_data(),
        "broker_url": stream.announced.broker_url if stream.own_broker else None,
        **{f"{kind}_topic": stream.announced.topic(kind) for kind in PriceKind},
    }


def describe(before: Data, after: Data) -> str:
    old, new = ({**each, **(each["rule"] or {}), "rule": None} for each in (before, after))
    changed = (name for name in old | new if old.get(name) != new.get(name))
    parts = [f"{name} from {_text(old.get(name))} to {_text(new.get(name))}" for name in changed]
    return ", ".join(parts) or "no change"


def restored(edit: Data, present: Data) -> dict[str, Any]:
    """The settings that put an edit back. What has been changed since stays, within a rule too."""
    versions = edit["before"], edit["after"], present
    wanted, rules = _put_back(*versions), [each["rule"] or {} for each in versions]
    wanted.pop("rule", None)
    if parts := _put_back(*rules):
        wanted["rule"] = {k: v for k, v in (rules[2] | parts).items() if v is not None} or None
    return wanted


def experiments_on(
    db: Connection, catalogue: Catalogue, key: int, now: datetime
) -> dict[str, bool]:
    """The planned and running experiments that take prices from a stream: is each locked?"""
    stored, arms, found = tables.experiments.c, tables.arms.c, {}
    query = select(stored.change, stored.name, stored.periods, stored.washout_stream, stored.locked)
    for row in db.execute(query.where(stored.cancelled.is_(None)).order_by(stored.change)).all():
        if row.periods[-1][1] <= to_micros(now):
            continue
        own = [*db.scalars(select(arms.stream).where(arms.experiment == row.change))]
        lineages = (
            catalogue.lineage(catalogue[k]) for k in filter(None, [*own, row.washout_stream])
        )
        if any(stream.key == key for lineage in lineages for stream in lineage):
            found[row.name] = bool(row.locked)
    return found


def _put_back(before: Data, after: Data, present: Data) -> dict[str, Any]:
    return {
        name: before.get(name)
        for name in {*before, *after}
        if before.get(name) != after.get(name) == present.get(name)
    }


def _text(value: object) -> str:
    return "none" if value is None else "; ".join(value) if isinstance(value, list) else str(value)
