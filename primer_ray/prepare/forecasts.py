"""Forecasts, summed to the interval for each start and lead time."""

import hashlib
from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr
import zarr

from primer_ray.data.domain import Domain
from primer_ray.data.intervals import misfit, spell, sum_into, usual
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.writing import CHUNK_VALUES, create_store, series_url, time_axis
from primer_ray.errors import InputError
from primer_ray.prepare.blocks import Placed, place
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import screening_findings
from primer_ray.store import storage
from primer_ray.store.dispatch import dispatch
from primer_ray.tasks import Mapper

MAX_LEADS = 20_000  # two years of hours: any more, and the file's times are misread
MAX_VALUES_IN_MEMORY = 100_000_000  # 400 MB, for a forecast that is sent to the service


def _whole_leads(record: GridRecord, interval: np.timedelta64, delay: np.timedelta64) -> np.ndarray:
    """The ends of the intervals, counted from `delay` after the start, that some run's steps fill exactly."""
    leads = [np.empty(0, "timedelta64[s]")]
    for init in np.unique(record.inits):
        run = record.steps[record.inits == init]
        count = max(0, (run.ends.max() - init - delay) // interval)
        if count > MAX_LEADS:
            raise InputError(f"{record.name} has over {MAX_LEADS:,} lead times. State `steps` to keep fewer.")
        ends = init + delay + interval * np.arange(1, count + 1)
        filled = np.isfinite(sum_into(np.zeros(len(run)), run.starts, run.ends, init + delay, interval, count))
        leads.append(ends[filled & np.isin(ends, run.ends)] - init)
    return np.unique(np.concatenate(leads))


def _leads(record: GridRecord, interval: np.timedelta64) -> np.ndarray:
    leads = _whole_leads(record, interval, 0 * interval)
    if not leads.size:
        step, reach = usual(record.steps.lengths), (record.ends - record.inits).max()
        remedy = (
            f"Use a forecast with shorter steps, or train with `interval: {spell(step)}`"
            if interval % step
            else f"Download every step of at least one {spell(interval)}"
        )
        raise InputError(
            f"{record.name}: steps of {spell(step)}, out to {spell(reach)}, fill no interval of "
            f"{spell(interval)} counted from the start of the run. {remedy}."
        )
    return leads


def _run_at_leads(run: Placed, leads: np.ndarray, interval: np.timedelta64) -> tuple[np.ndarray, Counter[str]]:
    """One run, (lead_time, lat, lon)."""
    positions = (leads - leads[0]) // interval
    totals, counts = run.summed(run.record.inits[0] + leads[0] - interval, interval, positions[-1] + 1)
    values = totals[positions]
    values[~np.isin(run.record.inits[0] + leads, run.record.ends)] = np.nan
    return values, counts


def forecast_on_domain(record: GridRecord, domain: Domain, length: np.timedelta64) -> xr.DataArray:
    """A forecast in mm per interval on the domain's cells, (init_time, lead_time, lat, lon)."""
    source = place(record.name, record, domain)
    inits, leads = np.unique(record.inits), _leads(record, length)
    read = len(record.starts) * source.values_a_field
    made = len(inits) * (leads[-1] // length) * domain.rows * domain.columns
    if max(read // 10, made) > MAX_VALUES_IN_MEMORY:
        raise InputError(
            f"{record.name} is over the limit of {MAX_VALUES_IN_MEMORY:,} values on the domain. Send fewer "
            "runs or leads."
        )
    runs, counts = zip(
        *(_run_at_leads(source.select(record.inits == init), leads, length) for init in inits), strict=True
    )
    screening_findings(record.name, record, sum(counts, Counter()))
    values = source.way(np.stack(runs)) if source.way.coarse else np.stack(runs)
    coords = {"init_time": inits, "lead_time": leads, "lat": domain.lat, "lon": domain.lon}
    return xr.DataArray(values, coords, tuple(coords), name="precipitation", attrs={"units": "mm"})


@dataclass(frozen=True)
class _Run:
    """One run of a forecast, for a task to write."""

    source: Placed
    url: str
    position: int
    leads: np.ndarray
    interval: np.timedelta64

    @property
    def urls(self) -> set[str]:
        return self.source.record.stack.urls

    def __call__(self) -> tuple[str, Counter[str]]:
        values, counts = _run_at_leads(self.source, self.leads, self.interval)
        zarr.open_array(self.url, path="precipitation", mode="r+")[self.position] = values
        return hashlib.sha256(values.tobytes()).hexdigest(), counts


def _leads_on_axis(name: str, record: GridRecord, layout: Manifest) -> tuple[np.ndarray, list[Finding]]:
    """Intervals count from the start of the run, unless then none could be set against an observation."""
    times, interval = time_axis(layout)
    delays = (times[0] - record.inits) % interval
    observed = (record.starts >= times[0]) & (record.starts <= times[-1])
    if not delays.any() or not observed.any():
        return _leads(record, interval), []
    if delays.all() and not misfit(record.starts, record.ends, times[0]):
        leads = _whole_leads(record, interval, usual(delays))
        if leads.size:
            message = f"Intervals start {spell(usual(delays))} into each run, to line up with the other sources."
            return leads, [Finding(source=name, check="time axis", message=message)]
    message = (
        f"The intervals of runs like {record.inits[delays.astype(bool)][0]} do not line up with the other "
        "sources' steps. Those runs are corrected, but cannot be verified."
    )
    return _leads(record, interval), [Finding(source=name, check="time offset", message=message)]


def prepare_forecast(
    name: str, record: GridRecord, layout: Manifest, output: str, mapper: Mapper
) -> tuple[Entry, list[Finding]]:
    """Write `prepared/NAME.zarr` a run at a time, and return its entry in the manifest with what the checks found."""
    interval = time_axis(layout)[1]
    source, url = place(f"sources.{name}", record, layout.domain), series_url(output, name)
    inits, (leads, findings) = np.unique(record.inits), _leads_on_axis(name, record, layout)
    if unused := int((record.ends - record.inits > leads[-1]).sum()):
        message = (
            f"{unused:,} steps past a lead of {spell(leads[-1])} fill no whole {layout.interval}, and were left out."
        )
        findings.append(Finding(source=name, check="lead times", message=message))

    coords = {"init_time": inits, "lead_time": leads, "lat": source.lat, "lon": source.lon}
    together = np.clip(CHUNK_VALUES // (len(source.lat) * len(source.lon)), 1, len(leads))
    create_store(url, coords, (1, int(together), len(source.lat), len(source.lon)))
    runs = (_Run(source.select(record.inits == init), url, at, leads, interval) for at, init in enumerate(inits))
    digests, counts = zip(*dispatch(runs, mapper), strict=True)
    findings += screening_findings(name, record, sum(counts, Counter()))

    frame = layout.domain, layout.interval, leads.tolist(), source.lat.tolist(), source.lon.tolist()
    digest = storage.fingerprint(frame, list(zip(inits.tolist(), digests, strict=True)))
    return Entry(kind="forecast", coarse=source.way.coarse, digest=digest), findings
