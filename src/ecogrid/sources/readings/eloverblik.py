"""Readings from the JSON of Eloverblik's time series API."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ecogrid.errors import InputError
from ecogrid.sources.readings import labels
from ecogrid.sources.readings.amounts import read_amount
from ecogrid.sources.readings.findings import Findings
from ecogrid.sources.readings.meters import Owners
from ecogrid.sources.readings.spool import ESTIMATED, ROW, Channel, Origin, Spool
from ecogrid.sources.readings.times import seconds
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import read_iso
from ecogrid.sources.text.documents import json_objects, json_text

_DOCUMENT = "MyEnergyData_MarketDocument"
_CONSUMPTION = ("A04", "A64")
"""Metered by the hour, and by a profile."""
_PRODUCTION = "A01"


def read_json(document: Any, name: str, spool: Spool, owners: Owners, findings: Findings) -> None:
    if isinstance(document, list):
        document = {"result": document}
    results = json_objects(document, "result") if "result" in document else [document]
    if not any(_DOCUMENT in result or "success" in result for result in results):
        raise InputError("The JSON is not a time series from Eloverblik. Export the table as CSV.")
    origin = Origin(name)
    for result in results:
        if result.get("success") is False or not isinstance(result.get(_DOCUMENT), dict):
            cause = json_text(result.get("errorText")) or "no reason given"
            findings.add("failed", f"{json_text(result.get('id'))}: {quoted(cause)}")
            continue
        for series in _objects(result[_DOCUMENT], "TimeSeries"):
            # In this format even a bare number has all of its digits.
            meter = "".join(json_text(series.get("mRID") or result.get("id")))
            kind = json_text(series.get("businessType"))
            unit_name = json_text(series.get("measurement_Unit.name")) or "kWh"
            points = [row for period in _objects(series, "Period") for row in _points(period)]
            if not points:
                continue
            if kind not in _CONSUMPTION or not (unit := labels.find_unit(unit_name)):
                example = f"{meter}, of type {quoted(kind)} in {unit_name}"
                findings.add("production" if kind == _PRODUCTION else "other", example, len(points))
            elif owner := owners.find(None, meter):
                rows = np.array(points, ROW)
                rows["kwh"] *= unit.factor
                channel = Channel(origin, *owner, is_power=unit.is_power)
                spool.add(rows, [channel], np.zeros(len(rows), np.int32))


def _objects(parent: dict[str, Any], name: str) -> list[dict[str, Any]]:
    return [] if parent.get(name) is None else json_objects(parent, name)


def _points(period: dict[str, Any]) -> Iterator[tuple[int, int, float, int]]:
    interval = period.get("timeInterval")
    start, end = (
        _utc(interval.get(key) if isinstance(interval, dict) else period.get(f"timeInterval.{key}"))
        for key in ("start", "end")
    )
    points, resolution = _objects(period, "Point"), json_text(period.get("resolution"))
    if fixed := re.fullmatch(r"PT([1-9][0-9]?)([MH])", resolution):
        step = timedelta(minutes=int(fixed[1]) * (60 if fixed[2] == "H" else 1))
    elif len(points) <= 1:
        step = end - start  # Days, months and years come as a period each.
    else:
        raise InputError(
            f"The resolution {quoted(resolution)} is unknown. Download it by the hour."
        )
    for point in points:
        position = json_text(point.get("position"))
        if not re.fullmatch("[1-9][0-9]{0,5}", position) or not (
            timedelta() < step * int(position) <= end - start
        ):
            raise InputError(
                f"The period from {start.isoformat()} has no position {quoted(position)}. "
                "Download the file again."
            )
        quality = labels.quality_of(json_text(point.get("out_Quantity.quality")))
        text = json_text(point.get("out_Quantity.quantity"))
        kwh = math.nan if quality == "missing" else read_amount(text, ".")
        until = start + step * int(position)
        yield seconds(until - step), seconds(until), kwh, ESTIMATED * (quality == "estimated")


def _utc(value: object) -> datetime:
    return read_iso(json_text(value)).replace(tzinfo=UTC)
