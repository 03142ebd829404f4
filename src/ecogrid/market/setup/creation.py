"""Making a new market: its settings, its keys and its store."""

import secrets
import shutil
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import tomlkit
from sqlalchemy import insert, select

from ecogrid.errors import InputError
from ecogrid.market import keys
from ecogrid.market.directory import PRIVATE, PUBLIC, MarketDirectory, write_file
from ecogrid.market.settings import Settings, mistyped_area, read_section
from ecogrid.market.store import tables
from ecogrid.market.store.database import Store
from ecogrid.market.streams import new_id

Tables = Mapping[str, Any]

_ALWAYS_WRITTEN = {
    "market": ("id", "area", "currency", "timezone", "slot_seconds", "lead_seconds"),
    "http": ("listen", "port"),
}
_HEADING = (
    "Every setting is described in docs/settings.md. `ecogrid serve` reads them as it starts."
)


def create_market(root: Path, given: Tables, now: datetime) -> None:
    """Make a market in `root` from the tables of its settings, or leave `root` as it was."""
    directory = MarketDirectory(root.resolve())
    document: dict[str, Any] = {"market": {}, "broker": {}, "http": {}} | dict(given)
    document["market"] = {"id": new_id(), **document["market"]}
    settings = read_section(Settings, document, directory.root)
    if problem := mistyped_area(settings.market.area):
        raise InputError(f"The area {problem}")
    broker, http = settings.broker, settings.http
    if broker.embedded and (broker.listen, broker.port) == (http.listen, http.port):
        raise InputError(f"The broker and HTTP have the same port, {http.port}. Change one.")
    ours = (
        directory.settings,
        directory.keys,
        directory.trust,
        directory.tls_ca,
        directory.database,
    )
    if taken := next((path for path in ours if path.exists()), None):
        raise InputError(
            f"{taken} exists already, so a market may be there. Name another directory."
        )
    store = Store(directory, settings.store)  # Refuses a password before it is written anywhere.
    new_root = not directory.root.exists()
    try:
        directory.root.mkdir(parents=True, exist_ok=True)
        directory.keys.mkdir(mode=0o700)
    except OSError as error:
        raise InputError(f"Cannot make a market in {root}: {error.strerror}.") from None
    try:
        _create_keys(directory, settings, now)
        write_file(directory.settings, _as_toml(document, settings).encode(), PUBLIC)
        _create_store(store, directory, settings)
    except BaseException:
        shutil.rmtree(directory.root if new_root else directory.keys, ignore_errors=True)
        for path in ours:
            path.unlink(missing_ok=True)
        raise


def _create_keys(directory: MarketDirectory, settings: Settings, now: datetime) -> None:
    keys.create_signing_keys(directory, settings.market.id, now)
    write_file(directory.broker_password, secrets.token_hex(24).encode(), PRIVATE)
    wanted = settings.http.tls or (settings.broker.embedded and settings.broker.tls)
    if wanted and settings.tls.cert_file == directory.tls_certificate:
        keys.create_tls_keys(directory, settings, [], now)


def _create_store(store: Store, directory: MarketDirectory, settings: Settings) -> None:
    try:
        if store.on_sqlite:
            directory.database.touch(mode=PRIVATE)  # Membership is personal data.
        store.migrate()
        with store.write() as db:
            if db.scalar(select(tables.market.c.id)):
                raise InputError(
                    "That database holds a market already. Name an empty one, or make a standby "
                    "with `ecogrid init DIR --standby-of MARKET`."
                )
            db.execute(
                insert(tables.market).values(
                    id=settings.market.id,
                    currency=settings.market.currency,
                    last_change=0,
                    last_sequence=0,
                    leader_epoch=0,
                )
            )
    finally:
        store.close()


def _as_toml(given: Tables, settings: Settings) -> str:
    """What was given, and the defaults that an operator is likeliest to look for."""
    shown = _ALWAYS_WRITTEN | ({"broker": ("listen", "port")} if settings.broker.embedded else {})
    document = tomlkit.document()
    document.add(tomlkit.comment(_HEADING))
    document.add(tomlkit.nl())
    for name, table in given.items():
        if name in shown:
            table = table | {key: getattr(getattr(settings, name), key) for key in shown[name]}
        document[name] = table
    return tomlkit.dumps(document)
