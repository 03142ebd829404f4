"""How a market is doing, as any process can tell from its store."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, select

from ecogrid.market import archive, log
from ecogrid.market.alarms import Alarm, Alarms, stored_alarms
from ecogrid.market.archive import Archived
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.experiments import checks
from ecogrid.market.experiments.records import State, read_experiments
from ecogrid.market.keys import Keys
from ecogrid.market.leader_lock import leader_lock
from ecogrid.market.local_problems import certificate_expiries, local_problems
from ecogrid.market.prices.horizon import running_out
from ecogrid.market.prices.problems import price_problems
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.settings import doubtful_settings
from ecogrid.market.store import tables
from ecogrid.market.streams import Streams
from ecogrid.model.prices import Price, gaps, price_at
from ecogrid.model.streams import Update
from ecogrid.model.times import floor_time

HEARTBEAT_SECONDS = 10
_STALLED_AFTER = timedelta(seconds=45)

Problems = dict[str, dict[str, str]]
"""Messages by group and subject. A group with nothing wrong is there, and empty."""


@dataclass(frozen=True, slots=True)
class StreamStatus:
    name: str
    members: int
    price: Price | None
    priced_until: datetime | None
    """The end of its unbroken prices from now on, looking as far as the end of tomorrow."""


@dataclass(frozen=True, slots=True)
class ExperimentStatus:
    name: str
    state: State
    households: int
    """Without those withdrawn."""
    off_protocol: tuple[int, ...]
    """Those that are on another stream than the design asks, now or later."""
    causes: tuple[int, ...]
    """The changes that moved them."""


@dataclass(frozen=True, slots=True)
class Status:
    market: str
    schema_version: str | None
    serving: bool
    leader: str | None
    standbys: int
    heartbeat: datetime | None
    broker_url: str
    streams: tuple[StreamStatus, ...]
    full: Archived | None
    changes: Archived | None
    certificates: Mapping[str, datetime]
    """When each expires."""
    alarms: tuple[Alarm, ...]
    experiments: tuple[ExperimentStatus, ...] = ()
    """Those that are planned or running."""
    warnings: tuple[Alarm, ...] = ()
    """What will be a fault unless someone acts. A healthy market may have some."""


class SlipWatch:
    """Looks for the operator's slips under `serve`: after each change, and once a minute."""

    def __init__(self, context: Context, alarms: Alarms, warnings: Alarms) -> None:
        self._context, self._boards = context, (alarms, warnings)
        self._seen: tuple[int, datetime] | None = None

    def step(self) -> None:
        now = self._context.clock.now()
        with self._context.store.read() as db:
            state = log.last_change(db), floor_time(now, timedelta(minutes=1))
            if state == self._seen:
                return
            found = _slips(db, self._context, experiment_statuses(db, self._context, now), now)
        for board, groups in zip(self._boards, found, strict=True):
            for group, problems in groups.items():
                board.report(group, problems)
        self._seen = state


def read_status(context: Context, keys: Keys) -> Status:
    now, lock = context.clock.now(), leader_lock(context)
    serving = lock.taken()
    members = Streams(context).member_counts()
    with context.store.read() as db:
        market = db.execute(select(tables.market)).one()
        priced = known_prices(db, context, now)
        full, changes = (archive.latest(db, update) for update in Update)
        alarms = stored_alarms(db) if serving else []
        experiments = experiment_statuses(db, context, now)
        slips, warnings = _slips(db, context, experiments, now)
    # What is found now is fresher than the leader's last look, which tells only since when. The
    # leader's settings may be older than the file, though.
    since = {alarm.key: alarm.since for alarm in alarms}
    fresh = _by_key(slips)
    stale = tuple(f"{group}:" for group in slips if group != "settings")
    alarms = [a for a in alarms if a.key not in fresh and not a.key.startswith(stale)]
    alarms += [Alarm(key, message, since.get(key, now)) for key, message in fresh.items()]
    expiries = certificate_expiries(keys)
    known = {alarm.key for alarm in alarms}
    served = market.heartbeat is not None
    local = _by_key(local_problems(context, keys, expiries, served=served))
    alarms += [Alarm(key, message, now) for key, message in local.items() if key not in known]
    # A market that has never been served is still being set up, and that is no fault.
    if market.heartbeat is not None and not serving:
        problem = "Nothing is publishing. Start `ecogrid serve`."
        alarms.insert(0, Alarm("service:stopped", problem, market.heartbeat))
    elif market.heartbeat is not None and now - market.heartbeat > _STALLED_AFTER:
        problem = f"`ecogrid serve` ({market.leader}) is paused, or cannot write to the store."
        alarms.insert(0, Alarm("service:stalled", problem, market.heartbeat))
    return Status(
        market=market.id,
        schema_version=context.store.version(),
        serving=serving,
        leader=market.leader if serving else None,
        standbys=lock.standbys(),
        heartbeat=market.heartbeat,
        broker_url=context.settings.broker.url,
        streams=tuple(
            StreamStatus(name, members.get(key, 0), price, until)
            for key, name, price, until in priced
        ),
        full=full,
        changes=changes,
        certificates=expiries,
        alarms=tuple(alarms),
        experiments=tuple(experiments),
        warnings=tuple(Alarm(key, message, now) for key, message in _by_key(warnings).items()),
    )


def experiment_statuses(db: Connection, context: Context, now: datetime) -> list[ExperimentStatus]:
    catalogue, found = Catalogue(db, context.settings), []
    for each in read_experiments(db, catalogue, now):
        if each.state in ("planned", "running"):
            households, causes = checks.departed(db, catalogue, each, now)
            staying = each.households - each.withdrawn
            found.append(
                ExperimentStatus(each.name, each.state, staying, (*households,), (*causes,))
            )
    return found


def _slips(
    db: Connection, context: Context, experiments: list[ExperimentStatus], now: datetime
) -> tuple[Problems, Problems]:
    """The alarms, and the warnings."""
    settings, protocol = context.settings, {}
    for each in experiments:
        if households := each.off_protocol:
            undo = " and ".join(f"`ecogrid undo {change}`" for change in each.causes[::-1][:5])
            protocol[each.name] = (
                f"The experiment {each.name!r} has households off protocol ({len(households):,}, "
                f"such as {households[0]}). Put them back with {undo or '`ecogrid assign`'}, or "
                "take them out with `ecogrid experiment withdraw`."
            )
    catalogue, doubtful = Catalogue(db, settings), doubtful_settings(settings)
    for name, zone in checks.shifted_hours(db, settings.market.zone, now):
        doubtful["timezone"] = (
            f"The timezone in ecogrid.toml is {settings.market.timezone}, and the experiment "
            f"{name!r} was applied in {zone}. That shifts the hours of its tariffs. Put it back, "
            "and restart `ecogrid serve`."
        )
    horizon = running_out(db, settings.market, catalogue, now)
    alarms = {
        "settings": doubtful,
        "protocol": protocol,
        **price_problems(db, settings.market, catalogue, now),
        "horizon": horizon.alarms,
    }
    return alarms, {"horizon": horizon.warnings}


def _by_key(problems: Problems) -> dict[str, str]:
    return {f"{group}:{key}": text for group in problems for key, text in problems[group].items()}


def known_prices(
    db: Connection, context: Context, now: datetime
) -> list[tuple[int, str, Price | None, datetime | None]]:
    """Each active stream's key, name, price now, and the end of its unbroken prices."""
    settings, catalogue = context.settings.market, Catalogue(db, context.settings)
    start, end = floor_time(now, settings.slot), daily_span(now, settings)[2]
    schedules = Schedules(db, settings, catalogue, catalogue.active, start, end)
    known = []
    for stream in catalogue.active:
        series = schedules.series(stream)
        price, until = price_at(series, now), next((g[0] for g in gaps(series, now, end)), end)
        known.append((stream.key, stream.name, price, until if price else None))
    return known
