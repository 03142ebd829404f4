"""Files of readings, and simulated loads."""

from datetime import timedelta

import numpy as np

from ecogrid.model.times import format_utc
from ecogrid.sources.readings.files import Readings
from ecogrid.sources.readings.findings import spelled
from ecogrid.sources.readings.options import ReadingOptions


def read(*files, meters=None, **options):
    """The rows as (household, start, end, kWh) with times to the minute, and the findings."""
    with Readings(files, meters, ReadingOptions(**options)) as readings:
        rows = [
            (household, spelled(start)[:16], spelled(end)[:16], round(kwh, 9))
            for household, series in readings
            for start, end, kwh in zip(series.start, series.end, series.kwh.tolist(), strict=True)
        ]
        return rows, {finding.kind: finding.count for finding in readings.findings()}


def write_loads(path, households, start, kw, step=timedelta(hours=1)):
    """`kw` has a row for each household and a column for each step. NaN gets no row."""
    times = [format_utc(start + n * step) for n in range(kw.shape[1] + 1)]
    lines = [
        f"{household},{times[n]},{times[n + 1]},{value!r}\n"
        for household, row in zip(households, kw * (step / timedelta(hours=1)), strict=True)
        for n, value in enumerate(row.tolist())
        if value == value
    ]
    path.write_text("household,start,end,kWh\n" + "".join(lines))
    return path


def skewed_loads(random, households, hours):
    """Log-normal levels and noise. The noise lingers for hours, and a household drifts for days."""
    noise = random.normal(0, 1, (2, hours, households))
    memory = np.array([[0.7], [0.98]])
    for hour in range(1, hours):
        noise[:, hour] = memory * noise[:, hour - 1] + np.sqrt(1 - memory**2) * noise[:, hour]
    day = 1 + 0.5 * np.sin(np.arange(hours) * np.pi / 12)
    weather = 1 + 0.2 * np.sin(np.arange(hours) / 40 + random.uniform(0, 2 * np.pi))
    level = random.lognormal(-0.3, 0.5, (households, 1))
    return level * day * weather * np.exp(0.5 * noise[0] + 0.2 * noise[1]).T
