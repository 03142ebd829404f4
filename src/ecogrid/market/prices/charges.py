"""The rows of the charges that streams name, from the feed or from a file."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection, delete, insert, or_, select

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.model.charges import CURRENCY, ChargeRow, charge_series
from ecogrid.model.prices import Price, format_value, gaps
from ecogrid.model.signals import Rule

FEED = "energinet"
"""The source of the rows that are fetched."""
WARNING_AHEAD = timedelta(days=14)

_stored = tables.charges.c


def read_rows(
    db: Connection, source: str, charge: str, since: datetime | None = None
) -> list[ChargeRow]:
    query = select(tables.charges).where(_stored.source == source, _stored.charge == charge)
    if since is not None:
        query = query.where(or_(_stored.until.is_(None), _stored.until > since))
    return [
        ChargeRow(row.start, row.until, tuple(v if v is None else Decimal(v) for v in row.prices))
        for row in db.execute(query.order_by(_stored.position))
    ]


def read_series(
    db: Connection, source: str, charge: str, start: datetime, end: datetime
) -> list[Price]:
    return charge_series(read_rows(db, source, charge, start), start, end)


def replace_rows(db: Connection, source: str, charge: str, rows: Sequence[ChargeRow]) -> None:
    db.execute(delete(tables.charges).where(_stored.source == source, _stored.charge == charge))
    same = {"source": source, "charge": charge}
    db.execute(
        insert(tables.charges),
        [
            {"position": position, "start": row.start, "until": row.end, **same}
            | {"prices": [v if v is None else format_value(v) for v in row.hours]}
            for position, row in enumerate(rows)
        ],
    )


def first_gap(db: Connection, source: str, charge: str, now: datetime) -> datetime | None:
    """The first instant with no price, if it is near enough to warn of."""
    end = now + WARNING_AHEAD
    missing = gaps(read_series(db, source, charge, now, end), now, end)
    return missing[0][0] if missing else None


def check(db: Connection, settings: MarketSettings, stream: MarketStream) -> None:
    rule = stream.rule or Rule()
    if rule.charges and settings.currency != CURRENCY:
        raise InputError(
            f"Danish charges are in {CURRENCY}, and the market is in {settings.currency}. "
            "Type them at a rate of your choice, with --tariff."
        )
    if rule.charges_file is None:
        return
    if not rule.charges:
        raise InputError(
            "Name each charge to add with --charge GLN:CODE. `ecogrid charges FILE` lists them."
        )
    for charge in rule.charges:
        if not read_rows(db, rule.charges_file, charge):
            raise InputError(
                f"The charge {charge} was not taken from {rule.charges_file}. Give the file again "
                "with --charges, or fetch all charges with --clear charges-file."
            )


def cautions(
    db: Connection,
    settings: MarketSettings,
    catalogue: Catalogue,
    stream: MarketStream,
    now: datetime,
) -> Iterator[str]:
    rule = stream.rule or Rule()
    for base in catalogue.lineage(stream)[1:]:
        if base.rule and base.rule.vat and rule.vat:
            yield f"The base {base.name!r} has VAT in it already, so it is added twice."
        for charge in sorted({*rule.charges} & {*(base.rule or Rule()).charges}):
            yield f"The base {base.name!r} has the charge {charge} too, so it is added twice."
    if problem := _problem(db, settings, stream, now):
        yield problem


def problems(
    db: Connection, settings: MarketSettings, catalogue: Catalogue, now: datetime
) -> dict[str, str]:
    """The streams that lack a charge now or soon, by name."""
    return {s.name: found for s in catalogue.active if (found := _problem(db, settings, s, now))}


def _problem(
    db: Connection, settings: MarketSettings, stream: MarketStream, now: datetime
) -> str | None:
    rule = stream.rule or Rule()
    source = rule.charges_file or FEED
    found = {name: gap for name in rule.charges if (gap := first_gap(db, source, name, now))}
    if not found:
        return None
    first = min(found.values())
    lacking = ", ".join(name for name in found if found[name] == first)
    mend = (
        "Give a newer file with `ecogrid stream edit --charges`."
        if rule.charges_file
        else "`ecogrid serve` and `ecogrid prices fetch` ask Energinet. If this stays, check the "
        "GLN and the code."
    )
    when = "now" if first <= now else f"from {settings.when(first)}"
    return f"The stream {stream.name!r} has no price {when}: there is no row for {lacking}. {mend}"
