"""The log of a long-running command, on stderr, as text or as a JSON object a line."""

import json
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Annotated

import typer

from ecogrid.cli.console import printable
from ecogrid.errors import EcoGridError
from ecogrid.model.times import format_utc

JsonLogsOption = Annotated[
    bool,
    typer.Option("--json-logs", envvar="ECOGRID_JSON_LOGS", help="Log one JSON object a line."),
]


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        instant = datetime.fromtimestamp(round(record.created, 3), UTC)
        entry = {
            "time": format_utc(instant),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        for label in ("alarm", "warning"):
            if key := getattr(record, label, None):
                entry[label] = key
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(entry)
        line = f"{instant:%Y-%m-%dT%H:%M:%SZ} {record.levelname:<7} {entry['message']}"
        text = "\n".join(filter(None, [line, entry.get("exception")]))
        # Indented, so that a line break in someone's text cannot pass for another entry.
        return printable(text).replace("\n", "\n    ")


def start_logging(as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("ecogrid").setLevel(logging.INFO)
    logging.captureWarnings(True)
    threading.excepthook = _log_crash


@contextmanager
def errors_logged(as_json: bool) -> Iterator[None]:
    """Keep a JSON log all JSON, up to the error that ends the command."""
    try:
        yield
    except EcoGridError as error:
        if not as_json:
            raise
        logging.getLogger("ecogrid").error("%s", error)
        raise typer.Exit(1) from None


def _log_crash(crash: threading.ExceptHookArgs) -> None:
    name = crash.thread.name if crash.thread else "unknown"
    logging.getLogger("ecogrid").error("The thread %r failed.", name, exc_info=crash.exc_value)
