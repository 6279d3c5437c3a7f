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
from primer_ray.data.choices import Choices, stated_in
from primer_ray.data.intervals import spell, target_steps, within
from primer_ray.data.manifest import Entry, Finding, Manifest, some_of
from primer_ray.data.prepared import ADDED, FITTING_ROLES, RESERVE
from primer_ray.data.writing import create_series, series_url, time_axis
from primer_ray.prepare.gauges import series
from primer_ray.prepare.gauges.network import kept_roles, place, witnesses
from primer_ray.prepare.gauges.runs import OUTAGE_RAIN_MM, Run
from primer_ray.readers.grids.analysis import AnalysisRecord
from primer_ray.readers.record import GaugeRecord
from primer_ray.store import storage
from primer_ray.store.ledger import hashed, hashed_texts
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


def _under(choices: Choices | None, name: str, record: GaugeRecord, config: Config) -> tuple[GaugeRecord, bool]:
    """The record with the roles that a trained model keeps; and whether that model is to see no new reading."""
    if choices is None or name not in choices.layout.roles:
        return record, False
    kept, stations = choices.layout.roles[name], record.stations
    if isinstance(record, AnalysisRecord):  # its roles are worked out, not listed
        stations = stations.assign(role="")
    other_holdout = stated_in(config).get("holdout") != choices.layout.stated.get("holdout")
    if (other_holdout and (stations["role"] == "").all()) or not stations["station"].map(kept).isin(
        FITTING_ROLES
    ).any():
        return record, False
    return record.with_roles(kept_roles(stations, kept, admit=not choices.seen)), bool(choices.seen)


def _spans(periods: np.ndarray, stop: int) -> list[tuple[int, int]]:
    """The ranges of steps that are each judged alone. One after the periods ends with the record, at `stop`."""
    edges = [0, *(np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist(), len(periods)]
    if not periods[-1]:
        edges[-1] = int(np.clip(stop, edges[-2], edges[-1]))
    return list(itertools.pairwise(edges))


def _unseen_findings(name: str, new: pd.Series, late: bool) -> list[Finding]:
    what = [f"the new stations {some_of(new)}"] * bool(len(new)) + ["late readings in its periods"] * late
    message = f"The model was trained without {' and '.join(what)}. They count as evidence; `--retrain` trains on them."
    return [Finding(source=name, check="new data", message=message)] if what else []


def prepare_gauges(
    name: str, record: GaugeRecord, layout: Manifest, config: Config, mapper: Mapper, choices: Choices | None = None
) -> tuple[Entry, list[Finding]]:
    """Check the readings, and write `prepared/NAME.zarr` and `prepared/NAME.parquet`.

    Args:
        name: What the config calls the source.
        record: Its readings.
        layout: The domain, time axis and periods.
        config: For `output` and `holdout`.
        mapper: Shares out the search for faulty runs.
        choices: Those of a trained model, whose roles and readings are to be kept.
    """
    record, is_trained = _under(choices, name, record, config)
    stations, findings = place(name, record.stations, layout.domain, config.holdout)
    ids, fitting = stations["station"].to_numpy(str), stations["role"].isin(FITTING_ROLES).to_numpy()
    times, interval = time_axis(layout)
    periods = _periods(layout, times)
    fitted = np.isin(periods, ["train", "validate"])
    url = series_url(config.output, name)

    array = create_series(url, layout, {"station": ids})
    limits = series.fill(array, record, stations.index.to_numpy(), times, interval)
    spans = _spans(periods, target_steps(record.starts, record.ends, times[0], interval)[-1] + 1)
    runs = list(itertools.chain(*mapper(partial(series.find_runs, url, witnesses(stations), interval), spans)))
    blocks = [
        series.Block(
            first,
            stop,
            [run for run in runs if run.first < stop and run.stop > first],
            fitted[first:stop],
            np.packbits(choices.saw_readings(name, times[first:stop], ids), axis=1) if choices and is_trained else None,
        )
        for first, stop in series.blocks(array)
    ]
    described = stations.reindex(columns=["station", "lat", "lon", "role", "elevation"]).astype(str)
    keys = hashed_texts(map(str, described.itertuples(index=False, name=None)))
    digests = list(mapper(partial(series.finish, url, fitting, keys), blocks))
    storage.write_bytes(url.removesuffix(".zarr") + ".parquet", stations.to_parquet(index=False))

    findings += _absent_times(name, record) + limits.findings(name, ids) + _run_findings(name, runs, ids, times)
    new, late = stations.loc[stations["role"].isin([ADDED, RESERVE]), "station"], any(one.held_back for one in digests)
    findings += _unseen_findings(name, new, late)
    seen, steps = stations[fitting], [step for block in digests for step in block.fitting]
    digest = partial(_digest, seen.drop(columns="elevation", errors="ignore").dropna(axis=1, how="all"), times, steps)
    heights = seen.set_index("station").reindex(columns=["elevation"]).dropna()
    whole = np.concatenate([block.whole for block in digests])
    whole = np.where(whole > 0, hashed(times, whole), np.uint64(0))
    entry = Entry(
        kind="gauges",
        digest=digest(np.ones_like(fitted)),
        fitting_digest=digest(fitted),
        heights_digest=storage.fingerprint(heights.to_csv()) if len(heights) else "",
        scored_digest=storage.fingerprint(whole[periods != ""].sum()),
        whole_digest=storage.fingerprint(whole.sum(), keys.sum()),
        held_back=late or len(new) > 0,
    )
    return entry, findings
