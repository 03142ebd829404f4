"""Adding, editing and retiring streams."""

import logging
import re
import unicodedata
import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC
from typing import Any, TypedDict, Unpack, cast

from sqlalchemy import Connection, func, insert, select, update

from ecogrid.errors import InputError
from ecogrid.market import log, stream_history
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.prices import charges, imbalances, plausibility
from ecogrid.market.prices.breakdown import Breakdown, break_down
from ecogrid.market.prices.layers import Number
from ecogrid.market.prices.rule_files import File, RuleFiles
from ecogrid.market.settings import check_broker_url, check_topic
from ecogrid.market.store import tables
from ecogrid.model.prices import parse_value
from ecogrid.model.signals import Rule, Window
from ecogrid.model.streams import PriceKind, Update, json_topic, membership_topic
from ecogrid.model.times import EPOCH, ceil_time, floor_time, to_micros
from ecogrid.sources.areas import area_name

EDIT = "stream edit"
FEEDS = ("energinet", "entsoe")
MAX_NAME_LENGTH = 100
_SPELLED_OUT = str.maketrans({"æ": "ae", "ø": "oe", "å": "aa", "Æ": "Ae", "Ø": "Oe", "Å": "Aa"})

_log = logging.getLogger(__name__)

Warn = Callable[[str], object]
Warnings = list[str]


class StreamOptions(TypedDict, total=False):
    """What can be set on a stream. `None` clears a setting. Prices are per MWh."""

    broker_url: str | None
    rtm_topic: str
    hourly_topic: str
    daily_topic: str
    flat: Number | None
    base: str | None
    rule: Rule | None
    feed: str | None
    feed_area: str | None
    feed_rate: Number | None
    moderate: Number | None
    high: Number | None
    public: bool


class Streams:
    def __init__(self, context: Context) -> None:
        self._context = context

    def catalogue(self) -> Catalogue:
        with self._context.store.read() as db:
            return Catalogue(db, self._context.settings)

    def list(self, *, retired: bool = False) -> list[MarketStream]:
        catalogue = self.catalogue()
        return [*catalogue] if retired else catalogue.active

    def get(self, name: str) -> MarketStream:
        return self.catalogue().find(name)

    def breakdown(self, name: str) -> Breakdown | None:
        """The present price in its parts, if there is one."""
        settings, now = self._context.settings, self._context.clock.now()
        with self._context.store.read() as db:
            catalogue = Catalogue(db, settings)
            return break_down(db, settings.market, catalogue, catalogue.find(name), now)

    def member_counts(self) -> dict[int, int]:
        """How many households follow each stream now, by the stream's key."""
        now, spans = to_micros(self._context.clock.now()), tables.memberships.c
        query = select(spans.stream, func.count()).where(spans.start <= now, spans.until > now)
        with self._context.store.read() as db:
            return dict(db.execute(query.group_by(spans.stream)).all())

    def add(
        self,
        name: str,
        *,
        reason: str | None = None,
        dry_run: bool = False,
        warn: Warn = _log.warning,
        charges_file: File = None,
        replay_file: File = None,
        **options: Unpack[StreamOptions],
    ) -> MarketStream:
        """`warn` is told of prices that are implausible.

        The rule's charges are taken from `charges_file`, and its imbalance prices from
        `replay_file`. Without them, both are fetched.
        """
        files = self._read_files(None, options, charges_file, replay_file)
        with log.transaction(self._context, dry_run=dry_run) as db:
            if files is not None:
                files.store(db)
                options["rule"] = files.rule
            catalogue = Catalogue(db, self._context.settings)
            name = _check_name(name, catalogue)
            key = max((stream.key for stream in catalogue), default=0) + 1
            row = {
                "key": key,
                "id": new_id(),
                "name": name,
                "public": False,
                "created": self._context.clock.now(),
                "revision": log.last_change(db) + 1,
                **self._default_topics(name, catalogue),
                **self._columns(options, key, catalogue),
            }
            db.execute(insert(tables.streams).values(row))
            catalogue = self._checked(db, key)
            details = {"key": key, "after": stream_history.settings_of(catalogue[key], catalogue)}
            log.record(db, self._context, "stream add", name, reason, details)
            warnings = self._review_prices(db, catalogue, key, row)
            if files is not None:
                files.begin_replay(db, log.last_change(db), self._context.clock.now())
        for warning in warnings:
            warn(warning)
        return catalogue[key]

    def edit(
        self,
        name: str,
        *,
        rename: str | None = None,
        reason: str | None = None,
        displace: bool = False,
        dry_run: bool = False,
        warn: Warn = _log.warning,
        charges_file: File = None,
        replay_file: File = None,
        **options: Unpack[StreamOptions],
    ) -> MarketStream:
        """Change what is given, and keep the rest. A renamed stream keeps its id and topics.

        `warn` is told of implausible prices, and of each experiment whose treatment this changes.
        If one is locked, that is a refusal unless `displace` is set.
        """
        files = self._read_files(name, options, charges_file, replay_file)
        with log.transaction(self._context, dry_run=dry_run) as db:
            if files is not None:
                files.store(db)
                options["rule"] = files.rule
            catalogue = Catalogue(db, self._context.settings)
            key = catalogue.find_active(name).key
            row = self._columns(options, key, catalogue)
            no_imbalance = "rule" in row and "imbalance" not in (row["rule"] or ())
            if no_imbalance and not row.get("feed", catalogue[key].feed):
                row.setdefault("feed_area", None)  # It was the imbalance's.
            if rename is not None:
                row["name"] = _check_name(rename, catalogue, key)
            if not row:
                raise InputError(f"Say what to change on the stream {name!r}.")
            stream, warnings = self._update(db, catalogue, key, row, reason, displace)
            if files is not None:
                files.begin_replay(db, log.last_change(db), self._context.clock.now())
        for warning in warnings:
            warn(warning)
        return stream

    def undo_edit(
        self, db: Connection, undone: log.Change, reason: str | None, displace: bool
    ) -> Warnings:
        """Put back what an edit changed, but for what has been changed since. Returns warnings."""
        catalogue, details = Catalogue(db, self._context.settings), undone.details or {}
        stream = catalogue.find_active(catalogue[details["key"]].name)
        wanted = stream_history.restored(details, stream_history.settings_of(stream, catalogue))
        if not wanted:
            raise InputError(
                f"All that change {undone.id} did to {stream.name!r} has been taken back or "
                "changed again. Use `ecogrid stream edit`."
            )
        rename = wanted.pop("name", None)
        if wanted.get("base"):
            wanted["base"] = catalogue[details["former_base"]].name
        if wanted.get("rule"):
            wanted["rule"] = Rule.from_data(wanted["rule"], UTC, EPOCH)
        row = self._columns(cast(StreamOptions, wanted), stream.key, catalogue)
        if rename is not None:
            row["name"] = _check_name(rename, catalogue, stream.key)
        return self._update(db, catalogue, stream.key, row, reason, displace, undone.id)[1]

    def retire(
        self,
        name: str,
        *,
        reason: str | None = None,
        displace: bool = False,
        dry_run: bool = False,
        warn: Warn = _log.warning,
    ) -> None:
        """Stop publishing a stream that nobody follows any more. Its history stays.

        `warn` is told of each experiment that needs it. A locked one refuses without `displace`.
        """
        with log.transaction(self._context, dry_run=dry_run) as db:
            now, spans = self._context.clock.now(), tables.memberships.c
            catalogue = Catalogue(db, self._context.settings)
            key = catalogue.find_active(name).key
            if derived := [repr(s.name) for s in catalogue.active if s.base == key]:
                raise InputError(
                    f"The stream {name!r} is the base of {', '.join(derived)}. "
                    "Retire those first, or give them another base."
                )
            followers = select(func.count(spans.household.distinct()), func.min(spans.household))
            count, example = db.execute(
                followers.where(spans.stream == key, spans.until > to_micros(now))
            ).one()
            if count:
                raise InputError(
                    f"The stream {name!r} has current or planned members ({count:,}, such as "
                    f"{example}). Assign them to another stream first."
                )
            affected = stream_history.experiments_on(db, catalogue, key, now)
            if not displace and (locked := [each for each in affected if affected[each]]):
                raise InputError(
                    f"The experiment {locked[0]!r} is locked, and takes prices from the stream "
                    f"{name!r}. To retire it all the same, use --displace."
                )
            details = {"key": key, "experiments": [*affected]} if affected else None
            revision = log.record(db, self._context, "stream retire", name, reason, details)
            db.execute(
                update(tables.streams)
                .where(tables.streams.c.key == key)
                .values(retired=now, public=False, revision=revision)
            )
        for each in affected:
            warn(
                f"The experiment {each} takes prices from the stream {name}. Retiring it cannot "
                "be undone, and no participant can be put back on it."
            )

    def _read_files(
        self, name: str | None, options: StreamOptions, charges_file: File, replay_file: File
    ) -> RuleFiles | None:
        if charges_file is None and replay_file is None:
            return None
        catalogue, settings = self.catalogue(), self._context.settings.market
        present = None if name is None else catalogue.find_active(name)
        rule = options.get("rule", present.rule if present else None) or Rule()
        area = options.get("feed_area", present.feed_area if present else None)
        base = catalogue.find_active(named) if (named := options.get("base")) else present
        area = area or (imbalances.area_of(settings, catalogue, base) if base else settings.area)
        now = self._context.clock.now()
        return RuleFiles(rule, charges_file, replay_file, area_name(area), now)

    def _update(
        self,
        db: Connection,
        former: Catalogue,
        key: int,
        row: dict[str, Any],
        reason: str | None,
        displace: bool,
        undoing: int | None = None,
    ) -> tuple[MarketStream, Warnings]:
        own = update(tables.streams).where(tables.streams.c.key == key)
        db.execute(own.values({**row, "revision": log.last_change(db) + 1}))
        catalogue, name = self._checked(db, key), former[key].name
        before, after = (stream_history.settings_of(c[key], c) for c in (former, catalogue))
        what, now = stream_history.describe(before, after), self._context.clock.now()
        affected = stream_history.experiments_on(db, former, key, now) if before != after else {}
        if not displace and (locked := [each for each in affected if affected[each]]):
            raise InputError(
                f"The experiment {locked[0]!r} is locked, and takes prices from the stream "
                f"{name!r}. To change it all the same ({what}), use --displace."
            )
        details = {
            "key": key,
            "before": before,
            "after": after,
            "former_base": former[key].base,
            "experiments": [*affected],
        }
        if undoing is None:
            log.record(db, self._context, EDIT, f"{name}: {what}", reason, details)
        else:
            summary = f"change {undoing} ({name}: {what})"
            log.record(db, self._context, log.UNDO, summary, reason, details)
        warnings = [
            f"The experiment {each} takes prices from the stream {name}, and this edit ({what}) "
            "changes it for its households."
            for each in affected
        ]
        return catalogue[key], warnings + self._review_prices(db, catalogue, key, row)

    def _review_prices(
        self, db: Connection, catalogue: Catalogue, key: int, row: dict[str, Any]
    ) -> Warnings:
        if not row.keys() & {"flat", "base", "rule"}:
            return []
        settings, now = self._context.settings.market, self._context.clock.now()
        warnings = plausibility.review_stream(db, settings, catalogue, catalogue[key], now)
        warnings += imbalances.cautions(db, settings, catalogue, catalogue[key])
        warnings += charges.cautions(db, settings, catalogue, catalogue[key], now)
        if row.get("flat") is not None:
            warnings += plausibility.look_per_kwh(settings, [row["flat"]], None)
        return warnings

    def _default_topics(self, name: str, catalogue: Catalogue) -> dict[str, str]:
        """A name is any text, so only its plain letters and digits go into a topic."""
        letters = unicodedata.normalize("NFKD", name.translate(_SPELLED_OUT))
        plain = re.sub(r"[^A-Za-z0-9_.-]+", "-", re.sub(r"[\u0300-\u036f]", "", letters))
        parts = [part.strip("-") for part in plain[:MAX_NAME_LENGTH].split(".")]
        stem = ".".join(filter(None, parts)) or "stream"
        taken = {stream.announced.topic(kind) for stream in catalogue for kind in PriceKind}
        prefix, number = self._context.settings.market.topic_prefix, 1
        while True:
            part = stem if number == 1 else f"{stem}-{number}"
            topics = {f"{kind}_topic": f"{prefix}.{part}.{kind}" for kind in PriceKind}
            if taken.isdisjoint(topics.values()):
                return topics
            number += 1

    def _columns(self, options: StreamOptions, key: int, catalogue: Catalogue) -> dict[str, Any]:
        row: dict[str, Any] = dict(options)
        if unknown := row.keys() - StreamOptions.__optional_keys__:
            raise InputError(f"A stream has no setting {', '.join(sorted(unknown))}.")
        checks: dict[str, Any] = {
            "broker_url": check_broker_url,
            **{f"{kind}_topic": check_topic for kind in PriceKind},
            **dict.fromkeys(("flat", "feed_rate", "moderate", "high"), parse_value),
            "base": lambda name: _base_key(name, key, catalogue),
            "rule": lambda rule: self._on_slots(rule).to_data() or None,
            "feed": str.lower,
            "feed_area": str.upper,
        }
        for column, check in checks.items():
            if row.get(column) is not None:
                row[column] = check(row[column])
        if row.get("base", 0) is None:
            row.setdefault("rule", None)
        if row.get("feed", 0) is None:
            row = {"feed_area": None, "feed_rate": None} | row
        return row

    def _on_slots(self, rule: Rule) -> Rule:
        """The rule with each window widened to whole slots, since a slot has one price."""
        slot = self._context.settings.market.slot

        def widened(windows: tuple[Window, ...]) -> tuple[Window, ...]:
            return tuple(
                Window(floor_time(w.start, slot), ceil_time(w.end, slot), w.amount) for w in windows
            )

        return replace(rule, steps=widened(rule.steps), spikes=widened(rule.spikes))

    def _checked(self, db: Connection, key: int) -> Catalogue:
        """The streams as they now stand, if this one fits. Raising here rolls the change back."""
        catalogue = Catalogue(db, self._context.settings)
        stream = catalogue[key]
        _check_sources(stream)
        charges.check(db, self._context.settings.market, stream)
        for each in catalogue.active:  # A stream may have its area from a base.
            if each.rule is not None and stream in catalogue.lineage(each):
                imbalances.check(db, self._context.settings.market, catalogue, each)
        moderate, high = stream.moderate, stream.high
        if moderate is not None and high is not None and moderate > high:
            raise InputError("The moderate threshold may not be above the high one.")
        others = [other for other in catalogue if other.key != key]
        if stream.public and (public := next((s for s in others if s.public), None)):
            raise InputError(
                f"Only one stream can be public, and {public.name!r} is. Make it private first."
            )
        prefix = self._context.settings.market.topic_prefix
        owners = {membership_topic(update, prefix): "the announcements" for update in Update}
        for owner in (*(s for s in others if s.retired is None), stream):
            for kind in PriceKind:
                for topic in (owner.announced.topic(kind), json_topic(owner.announced.topic(kind))):
                    if topic in owners:
                        raise InputError(f"The topic {topic} is taken by {owners[topic]}.")
                    owners[topic] = f"the stream {owner.name!r}"
        return catalogue


def new_id() -> str:
    """A UUID that starts with a letter, and so is also an `xsd:ID`."""
    while not (candidate := str(uuid.uuid4()))[0].isalpha():
        pass
    return candidate


def _check_name(name: str, catalogue: Catalogue, key: int | None = None) -> str:
    name = name.strip()
    if not (name and name.isprintable() and len(name) <= MAX_NAME_LENGTH):
        raise InputError(
            f"{name!r} cannot name a stream. Use 1 to {MAX_NAME_LENGTH} printable characters."
        )
    for other in catalogue:
        if other.name.casefold() == name.casefold() and other.key != key:
            state = "a retired stream" if other.retired else "a stream"
            raise InputError(f"There is already {state} {other.name!r}. Choose another name.")
    return name


def _base_key(name: str, key: int, catalogue: Catalogue) -> int:
    lineage = catalogue.lineage(catalogue.find_active(name))
    keys = [stream.key for stream in lineage]
    if key in keys:
        circle = [catalogue[key], *lineage[: keys.index(key) + 1]]
        raise InputError(
            f"That would make a cycle: {' -> '.join(s.name for s in circle)}. Choose another base."
        )
    return keys[0]


def _check_sources(stream: MarketStream) -> None:
    if stream.rule is not None and stream.base is None:
        raise InputError("A rule needs a stream to derive from. Name one with --base.")
    if stream.base is not None and (stream.flat is not None or stream.feed):
        raise InputError("A derived stream follows its base, so it can have no flat price or feed.")
    if stream.feed not in (None, *FEEDS):
        raise InputError(f"There is no feed {stream.feed!r}. Use {' or '.join(FEEDS)}.")
    stray_area = stream.feed_area and (stream.rule is None or stream.rule.imbalance is None)
    if stream.feed is None and (stray_area or stream.feed_rate is not None):
        raise InputError(
            "An area or a rate belongs to a feed. Name one with --feed, or drop them with "
            "--clear feed."
        )
    if stream.feed_rate is not None and stream.feed_rate <= 0:
        raise InputError(f"The rate must be above zero, and {stream.feed_rate} is not.")
