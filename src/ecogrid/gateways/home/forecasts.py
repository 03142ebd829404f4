"""Quarters per kWh, in the JSON that evcc and EMHASS read, as market and relay serve it."""

from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

from starlette.responses import JSONResponse, Response

from ecogrid.model.prices import Price
from ecogrid.model.resampling import QUARTER, resample
from ecogrid.model.times import format_utc

_DECIMALS = 9


def per_kwh(price: Price, decimals: int = _DECIMALS) -> float:
    return round(float(price.per("kWh").value), decimals) + 0.0  # Never -0.0.


def entries(quarters: Sequence[Price], decimals: int = _DECIMALS) -> list[dict[str, Any]]:
    return [
        {"start": format_utc(q.start), "end": format_utc(q.end), "value": per_kwh(q, decimals)}
        for q in quarters
    ]


def _emhass(quarters: Sequence[Price], now: datetime) -> dict[str, Any] | None:
    """EMHASS guesses whatever is missing, so this runs from now to the first gap, and says so."""
    if not quarters or quarters[0].start > now:
        return None
    gaps = (count for count, (a, b) in enumerate(pairwise(quarters), 1) if a.end != b.start)
    horizon = next(gaps, len(quarters))
    return {
        "load_cost_forecast": {format_utc(q.start): per_kwh(q) for q in quarters[:horizon]},
        "prediction_horizon": horizon,
        "optimization_time_step": QUARTER.seconds // 60,
        # By default it would begin at the nearest quarter, and so could run one past the last.
        "method_ts_round": "first",
    }


_WRITERS: dict[str, Callable[[Sequence[Price], datetime], object]] = {
    "/prices/evcc.json": lambda quarters, now: entries(quarters),
    "/prices/emhass.json": _emhass,
}
PATHS = tuple(_WRITERS)


def respond(path: str, prices: Sequence[Price], now: datetime) -> Response | None:
    """The document at one of `PATHS`. None if it would hold no price."""
    document = _WRITERS[path](resample(prices, now, QUARTER), now)
    return JSONResponse(document, headers={"Cache-Control": "no-store"}) if document else None
