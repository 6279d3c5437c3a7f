"""From a caller's xarray and pandas objects to evidence, with every assumption about them checked."""

import dataclasses
import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.conditional.forecast_features import Run, latest_run
from primer_ray.data.intervals import spell
from primer_ray.data.limits import checked_rain
from primer_ray.data.regrid import onto_domain
from primer_ray.ensemble.evidence import Evidence, forecast_evidence
from primer_ray.ensemble.points import check_points, places_of
from primer_ray.errors import InputError
from primer_ray.model.metadata import ModelMetadata

logger = logging.getLogger(__name__)

_ALIASES = {"latitude": "lat", "longitude": "lon", "number": "member", "realization": "member"}
_HEIGHTS = (-450, 8900)  # metres: the shore of the Dead Sea, and Everest


def check_units(background: xr.DataArray, interval: str) -> None:
    """Refuse a background that says it is in other units than mm per interval."""
    stated = str(background.attrs.get("units", "mm"))
    rates = {"1d": ("d", "day"), "1h": ("h", "hr", "hour")}.get(interval, ())
    same = {"mm", "kgm-2", *(f"mm/{unit}" for unit in rates), *(f"mm{unit}-1" for unit in rates)}
    if stated.lower().translate({ord(mark): None for mark in " *^"}) not in same:
        raise InputError(f"background: its units are {stated!r}. Convert it to mm per {interval}, with units mm.")


def check_steps(readings: pd.Series, starts: np.ndarray, step: np.timedelta64) -> None:
    """Refuse readings whose times lie within the intervals that begin at `starts`: they cover other intervals."""
    starts, times = np.sort(starts), readings.unique().to_numpy()
    before = starts[(np.searchsorted(starts, times) - 1).clip(min=0)]
    if len(within := times[(times > before) & (times < before + step)]):
        raise InputError(
            f"gauges: a reading at {within[0].astype('datetime64[m]')} starts within a step of {spell(step)}. "
            "Sum the readings to the background's intervals, and give each interval's start in UTC."
        )


def renamed(background: xr.DataArray) -> xr.DataArray:
    """With the names that PRIMER gives its axes."""
    for old, new in _ALIASES.items():
        if old in background.dims and new not in background.dims:
            background = background.drop_vars(new, errors="ignore").rename({old: new})
        elif old in background.coords and new not in {*background.coords, *background.dims}:
            background = background.rename({old: new})
    return background


def _fields(
    metadata: ModelMetadata, background: xr.DataArray, axes: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The leading axes, and the rain on the domain's cells. A forecast's has an axis of members after them."""
    background, members = renamed(background), ("member",) * ("lead_time" in axes)
    if members and "member" not in background.dims:
        background = background.drop_vars("member", errors="ignore").expand_dims("member")
    background = background.expand_dims(
        [axis for axis in axes if axis in background.coords and axis not in background.dims]
    )
    wanted = (*axes, "lat", "lon")
    if set(background.dims) != {*wanted, *members} or not set(wanted) <= set(background.coords) or not background.size:
        hint = " Only a forecast has members." if "member" in background.dims and not members else ""
        raise InputError(
            f"background: it needs the coordinates {', '.join(wanted)}, and has {dict(background.sizes)}.{hint}"
        )
    check_units(background, metadata.interval)
    events = {axis: background[axis].to_numpy() for axis in axes}
    for axis, values in events.items():
        if values.dtype.kind != ("m" if axis == "lead_time" else "M") or len(np.unique(values)) < len(values):
            raise InputError(f"background: {axis} must hold distinct datetime64 values (timedelta64 for a lead time).")
        if len(values) > 1 and axis != "init_time" and np.diff(np.sort(values)).min() < metadata.step:
            raise InputError(f"background: its steps are shorter than the model's. Sum it to {metadata.interval}.")
    rain = checked_rain(background.transpose(*axes, *members, "lat", "lon").to_numpy(), metadata.step, "background")
    fields = onto_domain(rain, background["lat"].to_numpy(), background["lon"].to_numpy(), metadata.domain)
    if not np.isfinite(fields).any():
        raise InputError("background: it has no value inside the model's domain. Check lat and lon.")
    return events, fields.astype(np.float32)


def _located(argument: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table with `lat`, `lon` and `elevation` as numbers."""
    if missing := [name for name in ("lat", "lon") if name not in table]:
        raise InputError(f"{argument}: the column {missing[0]!r} is missing. Give lat and lon.")
    given = table.reindex(columns=["lat", "lon", "elevation"])
    numbers = given.apply(pd.to_numeric, errors="coerce").astype(float)
    if not np.isfinite(numbers[["lat", "lon"]]).all(axis=None):
        raise InputError(f"{argument}: a lat or lon is missing or is no number.")
    if len(wrong := given["elevation"][given["elevation"].notna() & ~numbers["elevation"].between(*_HEIGHTS)]):
        raise InputError(f"{argument}: {wrong.iloc[0]} is no elevation in metres. Give an unknown one as NaN.")
    return table.assign(**numbers)


def reading_table(gauges: pd.DataFrame, step: np.timedelta64) -> pd.DataFrame:
    """A caller's readings, with positions, heights and values as numbers, and any `time` in UTC."""
    if missing := [name for name in ("lat", "lon", "value") if name not in gauges]:
        raise InputError(f"gauges: the column {missing[0]!r} is missing. Give lat, lon and value.")
    table = _located("gauges", gauges).assign(value=checked_rain(gauges["value"].to_numpy(), step, "gauges"))
    if "time" in table:
        times = pd.to_datetime(table["time"], utc=True, format="ISO8601", errors="coerce")
        if times.isna().any():
            raise InputError("gauges: a time is missing or is not like 2019-08-24T06:00.")
        table["time"] = times.dt.tz_localize(None)
    return table


def _gauge_table(metadata: ModelMetadata, gauges: pd.DataFrame) -> pd.DataFrame:
    table = reading_table(gauges, metadata.step)
    inside = metadata.domain.holds(table["lat"], table["lon"])
    if not inside.any():
        raise InputError("gauges: none lies inside the model's domain. Check that lat and lon are not swapped.")
    if not inside.all():
        logger.warning("%d gauge readings lie outside the domain, and are not used.", (~inside).sum())
    return table[inside]


def point_table(metadata: ModelMetadata, points: pd.DataFrame) -> pd.DataFrame:
    """A caller's sites with `station`, `lat`, `lon` and `elevation`. Unnamed ones go by their index."""
    table = _located("points", points)
    if table.empty:
        raise InputError("points: the table is empty. Give at least one point, or leave it out.")
    names = next((table[column] for column in ("station", "name") if column in table), table.index)
    table = table.assign(station=[str(name) for name in names])
    check_points(table, metadata.domain)
    return table


def _background_evidence(
    metadata: ModelMetadata, backgrounds: Mapping[str, xr.DataArray]
) -> tuple[dict[str, np.ndarray], list[Evidence]]:
    """For every time that any of the products has: in the order given if there is one product, else ascending."""
    read = {name: _fields(metadata, background, ("time",)) for name, background in backgrounds.items()}
    times = np.concatenate([events["time"] for events, _ in read.values()])
    if len(read) > 1 and (np.diff(times := np.unique(times)) < metadata.step).any():
        raise InputError(f"background: the products' steps overlap. Give all the same steps of {metadata.interval}.")
    around = {}
    for name, (events, fields) in read.items():
        padded = np.concatenate([fields, np.full_like(fields[:1], np.nan)])  # where get_indexer's −1 points
        index = pd.Index(events["time"])
        around[name] = [padded[index.get_indexer(time + metadata.step * np.arange(-1, 2))] for time in times]
    return {"time": times}, [Evidence(time, {name: around[name][n] for name in read}) for n, time in enumerate(times)]


def _runs(metadata: ModelMetadata, forecast: xr.DataArray) -> tuple[dict[str, np.ndarray], list[Run]]:
    """A forecast's axes, and each of its runs with the members that it has."""
    axes, fields = _fields(metadata, forecast, ("init_time", "lead_time"))
    if axes["lead_time"].min() < metadata.step:
        raise InputError(f"background: a lead time is the end of its interval, and so at least {metadata.interval}.")
    spacing = np.abs(np.diff(renamed(forecast)["lat"].to_numpy()))
    coarseness = max(float(np.median(spacing)) / metadata.domain.resolution, 1) if len(spacing) else 1
    counts = [np.flatnonzero(np.isfinite(run).any((0, 2, 3))).max(initial=0) + 1 for run in fields]
    return axes, [
        Run(issued, axes["lead_time"], run[:, :count], coarseness=round(coarseness, 1))
        for issued, run, count in zip(axes["init_time"], fields, counts, strict=True)
    ]


def _forecast_evidence(
    metadata: ModelMetadata, forecasts: Mapping[str, xr.DataArray], members: int
) -> tuple[dict[str, np.ndarray], list[Evidence]]:
    """For every start and lead time that any model has: in the order given if there is one model, else ascending."""
    read = {name: _runs(metadata, forecast) for name, forecast in forecasts.items()}
    events = {axis: np.concatenate([axes[axis] for axes, _ in read.values()]) for axis in ("init_time", "lead_time")}
    if len(read) > 1:
        events = {axis: np.unique(values) for axis, values in events.items()}
    evidence = []
    for issued in events["init_time"]:
        latest = {name: latest_run(axes["init_time"], issued) for name, (axes, _) in read.items()}
        runs = {name: read[name][1][position] for name, position in latest.items() if position is not None}
        evidence += [forecast_evidence(runs, issued, lead, metadata.step, members) for lead in events["lead_time"]]
    return events, evidence


def events_of(
    metadata: ModelMetadata, backgrounds: Mapping[str, xr.DataArray], gauges: pd.DataFrame | None, members: int = 1
) -> tuple[dict[str, np.ndarray], list[Evidence]]:
    """The ensemble's leading axes, and the evidence for each position on them."""
    if any("lead_time" in background.coords for background in backgrounds.values()):
        if gauges is not None:
            raise InputError("gauges: a forecast takes none, since their readings are later than its start.")
        if not all("lead_time" in background.coords for background in backgrounds.values()):
            raise InputError("background: a forecast is read together only with other forecasts. Leave the rest out.")
        return _forecast_evidence(metadata, backgrounds, members)

    table = None if gauges is None else _gauge_table(metadata, gauges)
    if backgrounds:
        events, evidence = _background_evidence(metadata, backgrounds)
    elif table is None:
        return {}, [Evidence()]
    else:
        events = {"time": np.unique(table["time"]) if "time" in table else np.array([])}
        evidence = [Evidence(time) for time in events["time"]]
    if table is None:
        return events, evidence

    if "time" not in table and len(evidence) != 1:
        raise InputError("gauges: add a `time` column, with the start of each reading's interval in UTC.")
    if "time" in table and not table["time"].isin(events["time"]).any():
        raise InputError("gauges: no reading has a time of the background. Both are the interval's start, in UTC.")
    if "time" in table:
        check_steps(table["time"], events["time"], metadata.step)
    table = table.dropna(subset="value")
    for number, one in enumerate(evidence):
        now = table[table["time"] == one.time] if "time" in table else table
        places = places_of(now, metadata.domain)
        evidence[number] = dataclasses.replace(one, gauges=places, readings=now["value"].to_numpy())
    return events, evidence
