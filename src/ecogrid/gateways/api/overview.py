"""The market at a glance, its log, and its experiments."""

from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from sqlalchemy import Connection, select

from ecogrid.gateways.api.forms import Answer, Limit, SlotPrice
from ecogrid.gateways.shared.site import Site
from ecogrid.market.alarms import stored_alarms
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.log import IMBALANCE
from ecogrid.market.status import experiment_statuses, known_prices
from ecogrid.market.store import tables
from ecogrid.model.times import floor_time

_COUNTERS = select(tables.market.c.last_change, tables.market.c.last_sequence)
_CHANGES = (
    select(tables.changes)
    .where(tables.changes.c.action != IMBALANCE)
    .order_by(tables.changes.c.id.desc())
)


class StreamSummary(Answer):
    id: str
    name: str
    base: str | None
    """The name of the stream that it derives from."""
    feed: str | None
    flat: bool
    price: SlotPrice | None
    """The price now, if there is one."""
    priced_until: datetime | None
    """The end of its unbroken prices, looking as far as the end of tomorrow."""


class Alarm(Answer):
    key: str
    """The same for as long as the cause lasts."""
    message: str
    since: datetime


class Overview(Answer):
    id: str
    area: str
    currency: str
    timezone: str
    slot_seconds: int
    now: datetime
    """By the market's clock."""
    state: Literal["publishing", "not publishing", "standby"]
    """Of the process that answers."""
    change: int
    """The number of the last change in the log."""
    sequence: int
    """Of the last signed message."""
    streams: list[StreamSummary]
    """Those that are not retired, the oldest first."""
    alarms: list[Alarm]
    warnings: list[Alarm]
    """What will be a fault unless someone acts, such as prices that run out in some hours."""


class Change(Answer):
    id: int
    at: datetime
    who: str
    action: str
    summary: str
    reason: str | None


class Arm(Answer):
    name: str
    stream: str
    control: bool
    households: int
    """In a crossover, those in the arm in the current or the next period."""


class Period(Answer):
    start: datetime
    end: datetime


class Experiment(Answer):
    name: str
    description: str
    design: Literal["parallel", "crossover"]
    state: Literal["planned", "running", "ended", "cancelled"]
    start: datetime
    end: datetime
    households: int
    withdrawn: int
    period: int | None
    """The one that is running, counted from 1."""
    periods: list[Period]
    arms: list[Arm]
    locked: bool
    off_protocol: int = 0
    """The participants that are on another stream than the design asks, now or later."""


class _Summaries:
    """Worked out once for each change and slot, however many pages are open."""

    def __init__(self, site: Site) -> None:
        self._context = site.market.context
        self._kept: tuple[tuple[int, datetime], list[StreamSummary]] | None = None

    def at(self, db: Connection, change: int, now: datetime) -> list[StreamSummary]:
        settings, kept = self._context.settings, self._kept
        key = change, floor_time(now, settings.market.slot)
        if kept is not None and kept[0] == key:
            return kept[1]
        catalogue, summaries = Catalogue(db, settings), []
        for stream_key, name, price, until in known_prices(db, self._context, now):
            stream = catalogue[stream_key]
            summaries.append(
                StreamSummary(
                    id=stream.announced.id,
                    name=name,
                    base=None if stream.base is None else catalogue[stream.base].name,
                    feed=stream.feed,
                    flat=stream.flat is not None,
                    price=None if price is None else SlotPrice.of(price),
                    priced_until=until,
                )
            )
        self._kept = key, summaries
        return summaries


def add_routes(router: APIRouter, site: Site) -> None:
    market, service, summaries = site.market, site.service, _Summaries(site)

    @router.get("/market")
    def get_market() -> Overview:
        """The market's streams and alarms. It is cheap enough to poll."""
        now, active = market.clock.now(), service.active
        alarms = service.alarms.current()
        with market.context.store.read() as db:
            change, sequence = db.execute(_COUNTERS).one()
            streams = summaries.at(db, change, now)
            if not active:
                alarms = [*{alarm.key: alarm for alarm in (*stored_alarms(db), *alarms)}.values()]
        settings = market.settings.market
        return Overview(
            id=settings.id,
            area=settings.area,
            currency=settings.currency,
            timezone=settings.timezone,
            slot_seconds=settings.slot_seconds,
            now=now,
            state="publishing" if service.ready() else "not publishing" if active else "standby",
            change=change,
            sequence=sequence,
            streams=streams,
            alarms=[Alarm.model_validate(alarm) for alarm in alarms],
            warnings=[Alarm.model_validate(warning) for warning in service.warnings.current()],
        )

    @router.get("/log")
    def get_log(
        limit: Limit = 20,
        prices: Annotated[bool, Query(description="Whether to list changes of prices.")] = True,
    ) -> list[Change]:
        """Who changed what, when and why."""
        query = _CHANGES if prices else _CHANGES.where(tables.changes.c.action != "prices")
        with market.context.store.read() as db:
            return [Change.model_validate(row) for row in db.execute(query.limit(limit))]

    @router.get("/experiments")
    def get_experiments() -> list[Experiment]:
        """Every experiment, the oldest first."""
        with market.context.store.read() as db:
            live = experiment_statuses(db, market.context, market.clock.now())
        off = {(each.name, each.state): len(each.off_protocol) for each in live}
        return [
            Experiment.model_validate(each).model_copy(
                update={"off_protocol": off.get((each.name, each.state), 0)}
            )
            for each in market.experiments.all()
        ]
