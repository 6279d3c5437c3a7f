"""From a gauge record to its place in the prepared store.

Two rules keep the scores honest: a test station is never evidence about another station, and no period is
evidence about another.
"""

import hashlib
import itertools
from functools import partial

import numpy as np
import pandas as pd

from primer_ray.config import Config
from primer_ray.data.intervals import spell, within
from primer_ray.data.manifest import Entry, Finding, Manifest, some_of
from primer_ray.data.writing import create_series, series_url, time_axis
from primer_ray.prepare.gauges import series
from primer_ray.prepare.gauges.network import place, witnesses
from primer_ray.prepare.gauges.runs import OUTAGE_RAIN_MM, Run
from primer_ray.readers.record import GaugeRecord
from primer_ray.store import storage
from primer_ray.tasks import Mapper


def _periods(layout: Manifest, times: np.ndarray) -> np.ndarray:
    """The name of the period that each step is in; blank for none."""
    names = np.full(len(times), "", object)
    for name, spans in layout.periods.items():
        names[within(times, spans)] = name
    return names


def _absent_times(name: str, record: GaugeRecord) -> list[Finding]:
    gaps = record.starts[1:] - record.ends[:-1]
    absent = np.flatnonzero(gaps > np.timedelta64(0, "s"))
    if not len(absent):
        return []
    message = (
        f"No station has a reading for {spell(gaps[absent].sum())} in all, first from "
        f"{record.ends[absent[0]]} to {record.starts[absent[0] + 1]}. These times are missing, not dry."
    )
    return [Finding(source=name, check="absent times", message=message)]


def _run_findings(name: str, runs: list[Run], ids: np.ndarray, times: np.ndarray) -> list[Finding]:
    checks = {
        "stuck gauges": ([run for run in runs if run.value > 0], "one value repeated for too long"),
        "outages stored as zeros": (
            [run for run in runs if run.value == 0],
            f"zeros during which the gauges around had over {OUTAGE_RAIN_MM:g} mm",
        ),
    }
    findings = []
    for check, (found, what) in checks.items():
        if found:
            found.sort(key=lambda run: -run.readings)
            where = some_of(f"{ids[r.station]} ({r.readings:,} steps from {times[r.first]})" for r in found)
            dropped = sum(run.readings for run in found)
            findings.append(Finding(source=name, check=check, message=f"Dropped {what}: {where}.", dropped=dropped))
    return findings


def _digest(stations: pd.DataFrame, times: np.ndarray, steps: list[bytes], chosen: np.ndarray) -> str:
    digest = hashlib.sha256(stations.to_csv(index=False).encode())
    for step in np.flatnonzero(chosen):
        if steps[step]:
            digest.update(times[step].tobytes() + steps[step])
    return digest.hexdigest()[:16]


def prepare_gauges(
    name: str, record: GaugeRecord, layout: Manifest, config: Config, mapper: Mapper
) -> tuple[Entry, list[Finding]]:
    """Check the readings, and write `prepared/NAME.zarr` and `prepared/NAME.parquet`.

    Args:
        name: What the config calls the source.
        record: Its readings.
        layout: The domain, time axis and periods.
        config: For `output` and `holdout`.
        mapper: Shares out the search for faulty runs.
    """
    stations, findings = place(name, record.stations, layout.domain, config.holdout)
    ids, fitting = stations["station"].to_numpy(str), (stations["role"] != "test").to_numpy()
    times, interval = time_axis(layout)
    periods = _periods(layout, times)
    url = series_url(config.output, name)

    array = create_series(url, layout, {"station": ids})
    limits = series.fill(array, record, stations.index.to_numpy(), times, interval)
    spans = itertools.pairwise([0, *np.flatnonzero(periods[1:] != periods[:-1]) + 1, len(times)])
    runs = list(itertools.chain(*mapper(partial(series.find_runs, url, witnesses(stations), interval), spans)))
    tasks = [
        (first, stop, [run for run in runs if run.first < stop and run.stop > first])
        for first, stop in series.blocks(array)
    ]
    steps = list(itertools.chain(*mapper(partial(series.finish, url, fitting), tasks)))
    storage.write_bytes(url.removesuffix(".zarr") + ".parquet", stations.to_parquet(index=False))

    findings += _absent_times(name, record) + limits.findings(name, ids) + _run_findings(name, runs, ids, times)
    seen = stations[fitting]
    digest = partial(_digest, seen.drop(columns="elevation", errors="ignore").dropna(axis=1, how="all"), times, steps)
    fitted = np.isin(periods, ["train", "validate"])
    heights = seen.set_index("station").reindex(columns=["elevation"]).dropna()
    entry = Entry(
        kind="gauges",
        digest=digest(np.ones_like(fitted)),
        fitting_digest=digest(fitted),
        heights_digest=storage.fingerprint(heights.to_csv()) if len(heights) else "",
    )
    return entry, findings
