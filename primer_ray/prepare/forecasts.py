"""Forecasts, summed to the interval for each start, lead time and member."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
import zarr

from primer_ray.data.choices import Choices
from primer_ray.data.domain import Domain
from primer_ray.data.forecasts import MEMBERS
from primer_ray.data.intervals import misfit, spell, sum_into, target_steps, usual, within
from primer_ray.data.manifest import Entry, Finding, Manifest
from primer_ray.data.writing import CHUNK_VALUES, consolidate, create_store, lengthen, series_url, time_axis
from primer_ray.errors import InputError
from primer_ray.prepare.blocks import Placed, place
from primer_ray.prepare.changes import UNSETTLED, origins, summed_by
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.grids.members import ABSENT
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import screening_findings
from primer_ray.store import storage
from primer_ray.store.dispatch import dispatch
from primer_ray.store.ledger import hashed, hashed_texts, ledger_url, read_ledger, write_ledger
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


def _members_at_leads(
    run: Placed, leads: np.ndarray, interval: np.timedelta64, counts: Counter[str]
) -> Iterator[np.ndarray]:
    """The members of one run that have any value, a few at a time, (lead_time, member, lat, lon).

    What the checks count is added to `counts`.
    """
    init, positions = run.record.inits[0], (leads - leads[0]) // interval
    start, n_steps = init + leads[0] - interval, int(positions[-1]) + 1
    targets = target_steps(run.record.starts, run.record.ends, start, interval)
    record = run.record.select((targets >= 0) & (targets < n_steps))
    n_members = int((record.stack.owners != ABSENT).sum(axis=1).max(initial=0))
    group = max(1, BLOCK_VALUES // (n_steps * len(run.lat) * len(run.lon)))
    for first in range(0, n_members, group):
        # Laid end to end in time, several members are summed as one series, and share the opening of their file.
        count = min(group, n_members - first)
        series = dataclasses.replace(run, record=record.in_turn(slice(first, first + count), n_steps * interval))
        totals, seen = series.summed(start, interval, count * n_steps)
        counts += seen
        values = totals.reshape(count, n_steps, *totals.shape[1:]).swapaxes(0, 1)[positions]
        values[~np.isin(init + leads, record.ends)] = np.nan
        present = np.isfinite(values).any(axis=(0, 2, 3))
        if present.any():  # NetCDF pads a run that has fewer members than another
            yield values[:, present]


def forecast_on_domain(record: GridRecord, domain: Domain, length: np.timedelta64) -> xr.DataArray:
    """A forecast in mm per interval on the domain's cells, (init_time, lead_time[, member], lat, lon)."""
    source = place(record.name, record, domain)
    inits, leads = np.unique(record.inits), _leads(record, length)
    read = len(record.starts) * record.n_members * source.values_a_field
    made = len(inits) * (leads[-1] // length) * record.n_members * domain.rows * domain.columns
    if max(read // 10, made) > MAX_VALUES_IN_MEMORY:
        raise InputError(
            f"{record.name} is over the limit of {MAX_VALUES_IN_MEMORY:,} values on the domain. Send fewer "
            "runs, leads or members."
        )
    values = np.full((len(inits), len(leads), record.n_members, *domain.shape), np.nan, np.float32)
    counts: Counter[str] = Counter()
    for run, init in zip(values, inits, strict=True):
        filled = 0
        for members in _members_at_leads(source.select(record.inits == init), leads, length, counts):
            run[:, filled : filled + members.shape[1]] = source.way(members) if source.way.coarse else members
            filled += members.shape[1]
    screening_findings(record.name, record, counts)
    coords = {"init_time": inits, "lead_time": leads, "lat": domain.lat, "lon": domain.lon}
    dims = ("init_time", "lead_time", "member", "lat", "lon")
    forecast = xr.DataArray(values, coords, dims, name="precipitation", attrs={"units": "mm"})
    return forecast if record.n_members > 1 else forecast.squeeze("member")


@dataclass(frozen=True)
class _Written:
    """What is known of a run once it is in the store.

    Attributes:
        digest: Of all its values.
        lead_digests: Of the members at each lead time; blank where all are missing.
        counts: Those of the checks, and `incomplete`: the lead times at which only some members have values.
    """

    digest: str
    lead_digests: list[str]
    counts: Counter[str]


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

    def __call__(self) -> _Written:
        shape = len(self.leads), len(self.source.lat), len(self.source.lon)
        total, known = np.zeros(shape), np.zeros(shape, np.int32)
        hashes, counts = [hashlib.sha256() for _ in self.leads], Counter[str]()
        is_ensemble, filled = self.source.record.n_members > 1, 0
        if is_ensemble:  # an earlier run in this place may have had more members
            zarr.open_array(self.url, path=MEMBERS, mode="r+")[self.position] = np.nan
        for members in _members_at_leads(self.source, self.leads, self.interval, counts):
            if is_ensemble:
                places = slice(filled, filled + members.shape[1])
                zarr.open_array(self.url, path=MEMBERS, mode="r+")[self.position, :, places] = members
            filled += members.shape[1]
            total += np.nansum(members, axis=1, dtype=float)
            known += np.isfinite(members).sum(axis=1)
            for running, fields in zip(hashes, members, strict=True):
                running.update(fields.tobytes())
        mean = np.where(known, total / np.maximum(known, 1), np.nan).astype(np.float32)
        zarr.open_array(self.url, path="precipitation", mode="r+")[self.position] = mean

        most = known.max(axis=(1, 2))
        counts["incomplete"] = int(((most > 0) & (most < filled)).sum())
        digests = [one.hexdigest()[:16] if count else "" for one, count in zip(hashes, most, strict=True)]
        digest = storage.fingerprint(digests) if is_ensemble else hashlib.sha256(mean.tobytes()).hexdigest()
        return _Written(digest, digests, counts)


def _create_store(url: str, source: Placed, inits: np.ndarray, leads: np.ndarray) -> None:
    """Each run has chunks of its own, so that no two tasks write to one."""
    cells, n_members = (len(source.lat), len(source.lon)), source.record.n_members
    fields_a_chunk = max(1, CHUNK_VALUES // math.prod(cells))
    together = min(fields_a_chunk, len(leads))
    coords = {"init_time": inits, "lead_time": leads, "lat": source.lat, "lon": source.lon}
    mean = create_store(url, coords, (1, together, *cells))
    if n_members > 1:
        zarr.create_array(
            url,
            name=MEMBERS,
            shape=(len(inits), len(leads), n_members, *cells),
            chunks=(1, together, min(fields_a_chunk // together, n_members), *cells),
            dtype="float32",
            fill_value=np.nan,
            dimension_names=["init_time", "lead_time", "member", "lat", "lon"],
            attributes=dict(mean.attrs),
        )
        consolidate(url)


def _update(
    url: str, source: Placed, leads: np.ndarray, layout: Manifest, versions: Mapping[str, str], mapper: Mapper
) -> list[_Written]:
    """Read the runs that the store lacks, or whose files have changed. Its ledger tells of the others."""
    record, interval = source.record, time_axis(layout)[1]
    inits, positions = np.unique(record.inits, return_inverse=True)
    keys = hashed(summed_by(positions, origins(record, versions)[1], len(inits)), inits)
    axes = leads, record.lat, record.lon, source.lat, source.lon
    frame = storage.fingerprint(layout.domain, layout.interval, record.n_members, [axis.tolist() for axis in axes])
    ledger, written = read_ledger(ledger_url(url)), dict[int, _Written]()
    if str(ledger.get("frame")) == frame and len(ledger["keys"]) <= len(inits):
        same = ledger["keys"] == keys[: len(ledger["keys"])]
        for position, (digest, lead_digests, counts) in enumerate(json.loads(str(ledger["written"]))):
            if same[position]:
                written[position] = _Written(digest, lead_digests, Counter(counts))
        write_ledger(ledger_url(url), ledger | {"keys": np.where(same, ledger["keys"], UNSETTLED)})
        lengthen(url, "init_time", inits, ["precipitation", *[MEMBERS] * (record.n_members > 1)])
    else:
        _create_store(url, source, inits, leads)
    stale = [position for position in range(len(inits)) if position not in written]
    runs = (_Run(source.select(positions == position), url, position, leads, interval) for position in stale)
    written |= zip(stale, dispatch(runs, mapper), strict=True)
    every = [written[position] for position in range(len(inits))]
    told = json.dumps([[run.digest, run.lead_digests, run.counts] for run in every])
    digests = hashed_texts(run.digest for run in every)
    write_ledger(ledger_url(url), {"frame": frame, "keys": keys, "digests": digests, "written": told})
    return every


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
        "sources' steps. Those runs are corrected, but cannot be verified or trained on."
    )
    return _leads(record, interval), [Finding(source=name, check="time offset", message=message)]


def _fitting_digest(
    name: str, source: Placed, leads: np.ndarray, written: list[_Written], layout: Manifest, saw: np.ndarray
) -> str:
    """Of the intervals that are valid in the training and validation periods, so that later runs leave it alone.

    Only the runs that the model `saw` count.
    """
    times, interval = time_axis(layout)
    inits = np.unique(source.record.inits)
    starts, digests = inits[:, None] + leads - interval, np.array([run.lead_digests for run in written])
    usable, seen = ~((starts - times[0]) % interval).astype(bool) & (digests != ""), []
    for period in ("train", "validate"):
        runs, positions = np.nonzero(usable & within(starts, layout.periods[period]))
        if not len(runs):
            first, last = layout.periods[period][0][0], layout.periods[period][-1][1]
            raise InputError(
                f"sources.{name} (runs of {inits[0]} to {inits[-1]}) has no interval of {layout.interval} with a "
                f"value in periods.{period} ({first} to {last}). Add past runs, move the period, or remove `train`."
            )
        runs, positions = runs[saw[runs]], positions[saw[runs]]
        seen.append([inits[runs].tolist(), leads[positions].tolist(), digests[runs, positions].tolist()])
    return storage.fingerprint(layout.domain, layout.interval, source.lat.tolist(), source.lon.tolist(), seen)


def prepare_forecast(
    name: str,
    record: GridRecord,
    layout: Manifest,
    output: str,
    mapper: Mapper,
    versions: Mapping[str, str],
    choices: Choices | None,
) -> tuple[Entry, list[Finding]]:
    """Update `prepared/NAME.zarr` a run at a time, and return its entry in the manifest with what the checks found."""
    interval = time_axis(layout)[1]
    source, url = place(f"sources.{name}", record, layout.domain), series_url(output, name)
    inits, (leads, findings) = np.unique(record.inits), _leads_on_axis(name, record, layout)
    if unused := int((record.ends - record.inits > leads[-1]).sum()):
        message = (
            f"{unused:,} steps past a lead of {spell(leads[-1])} fill no whole {layout.interval}, and were left out."
        )
        findings.append(Finding(source=name, check="lead times", message=message))

    written = _update(url, source, leads, layout, versions, mapper)
    counts = sum((run.counts for run in written), Counter[str]())
    findings += screening_findings(name, record, counts)
    if counts["incomplete"]:
        first = next(init for init, run in zip(inits, written, strict=True) if run.counts["incomplete"])
        message = (
            f"At {counts['incomplete']:,} lead time(s), first in the run of {first}, some members have no value. "
            "The others were used."
        )
        findings.append(Finding(source=name, check="members", message=message))

    frame = layout.domain, layout.interval, leads.tolist(), source.lat.tolist(), source.lon.tolist()
    runs = [(init, run.digest) for init, run in zip(inits.tolist(), written, strict=True)]
    valid = {
        name: within(inits[:, None] + leads - interval, spans).any(axis=1) for name, spans in layout.periods.items()
    }
    saw = choices.saw(name, inits) if choices else np.ones(len(inits), bool)
    entry = Entry(
        kind="forecast",
        coarse=source.way.coarse,
        digest=storage.fingerprint(frame, runs),
        fitting_digest=_fitting_digest(name, source, leads, written, layout, saw) if record.train else "",
        scored_digest=storage.fingerprint(frame, list(itertools.compress(runs, np.any([*valid.values()], axis=0)))),
        held_back=bool(((valid["train"] | valid["validate"]) & ~saw).any()),
        train=record.train,
        members=record.n_members,
    )
    return entry, findings
