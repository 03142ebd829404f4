"""A second directory of one market, from which another `serve` stands by."""

from pathlib import Path

import tomlkit

from ecogrid.errors import InputError
from ecogrid.market.context import Context
from ecogrid.market.directory import PUBLIC, write_file
from ecogrid.market.settings import load_settings
from ecogrid.market.setup.backup import staged_copy


def create_standby(context: Context, destination: Path, http_port: int | None = None) -> None:
    """Copy what `serve` needs, and so not the keys of the CAs."""
    if context.store.on_sqlite:
        raise InputError(
            "A standby needs the store on PostgreSQL, and this market's is on SQLite. "
            "Move it with `ecogrid move-store URL`."
        )
    if context.settings.broker.embedded:
        raise InputError(
            "A standby needs a broker that outlives either `serve`, and this market's is embedded. "
            "Under [broker] in ecogrid.toml, set embedded = false and the url of one."
        )
    with staged_copy(context, destination, "standby") as copy:
        copy.ca_key.unlink(missing_ok=True)
        copy.tls_ca_key.unlink(missing_ok=True)
        if http_port is not None:
            document = tomlkit.parse(copy.settings.read_text("utf-8-sig"))
            document.setdefault("http", {})["port"] = http_port
            write_file(copy.settings, tomlkit.dumps(document).encode(), PUBLIC)
            load_settings(copy.root)
