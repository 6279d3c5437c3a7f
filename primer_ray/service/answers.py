"""From a question to its reply, by way of the model."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.config.section import duration, first_instant
from primer_ray.data.domain import Domain
from primer_ray.data.intervals import spell
from primer_ray.data.limits import checked_rain
from primer_ray.data.manifest import some_of
from primer_ray.data.regrid import onto_domain
from primer_ray.errors import InputError
from primer_ray.service import schemas
from primer_ray.service.schemas import Evidence, Options, Product, Question, Refusal, Reply, Run, Upload
from primer_ray.service.summary import as_json, as_netcdf
from primer_ray.service.uploads import read_upload

if TYPE_CHECKING:
    from primer_ray import Model

# On the model's cells, by the name of their source. A lone one need not have a name, and is then under _UNNAMED.
_Backgrounds = dict[str, xr.DataArray]
_UNNAMED = ""


def _extent(domain: Domain) -> str:
    lat, lon = domain.lat, domain.lon
    return f"the model's domain (lat {lat[0]:g} to {lat[-1]:g}, lon {lon[0]:g} to {lon[-1]:g})"


def _on_domain(given: Product, rain: np.ndarray, field: str, domain: Domain, step: np.timedelta64) -> np.ndarray:
    values = onto_domain(checked_rain(rain, step, field), given.lat, given.lon, domain)
    if np.isnan(values).all():
        raise InputError(f"{field}: no value lies in {_extent(domain)}. Check lat and lon.")
    return values


def _backgrounds(evidence: Evidence, domain: Domain, time: np.datetime64, step: np.timedelta64) -> _Backgrounds:
    found = {}
    for number, given in enumerate(evidence.backgrounds):
        field = f"background.{number}" if isinstance(evidence.background, list) else "background"
        values = _on_domain(given, np.array(given.values, float), field, domain, step)
        background = xr.DataArray(values, {"lat": domain.lat, "lon": domain.lon})
        found[given.source or _UNNAMED] = background.assign_coords(time=time)
    return found


def _forecasts(run: Run, domain: Domain, step: np.timedelta64) -> _Backgrounds:
    """Each as (init_time, lead_time, member, lat, lon)."""
    several = run.forecast if isinstance(run.forecast, list) else [run.forecast]
    fields = sum(len(members) for given in several for members in given.values)
    if fields * domain.rows * domain.columns > schemas.MAX_FORECAST_VALUES:
        raise InputError(
            f"forecast: {fields:,} fields are over the limit of {schemas.MAX_FORECAST_VALUES:,} values on the "
            "model's cells. Send fewer lead times or members."
        )
    found, inits = {}, [np.datetime64(first_instant(run.init_time), "s")]
    for number, given in enumerate(several):
        field = f"forecast.{number}" if isinstance(run.forecast, list) else "forecast"
        leads = np.round(60 * np.array(given.lead_time)).astype("timedelta64[m]").astype("timedelta64[s]")
        if leads[0] < step or (np.diff(leads) % step).any():
            raise InputError(
                f"{field}.lead_time: give the hours to the end of each interval, and amounts summed to the model's "
                f"interval of {spell(step)}."
            )
        values = _on_domain(given, np.array(given.values, np.float32), field, domain, step)
        coords = {"init_time": inits, "lead_time": leads, "lat": domain.lat, "lon": domain.lon}
        dims = ("init_time", "lead_time", "member", "lat", "lon")
        found[given.source or _UNNAMED] = xr.DataArray(values[None], coords, dims)
    return found


def _gauges(evidence: Evidence, domain: Domain, time: np.datetime64) -> tuple[pd.DataFrame | None, list[str]]:
    """The readings that can be used, and notes on those that cannot."""
    if not evidence.gauges:
        return None, []
    table = pd.DataFrame([gauge.model_dump() for gauge in evidence.gauges], dtype=float).assign(time=time)
    inside = domain.holds(table["lat"], table["lon"])
    if not inside.any():
        raise InputError(f"gauges: none lies in {_extent(domain)}. Check that lat and lon are not swapped.")
    usable = table[inside].dropna(subset="value")
    if usable.empty and evidence.background is None:
        raise InputError("gauges: none in the domain has a value. Give a reading, or a background.")
    notes = [] if inside.all() else [f"Left out {(~inside).sum()} of {len(table)} gauges: outside {_extent(domain)}."]
    return (None if usable.empty else usable), notes


def _points(options: Options, domain: Domain) -> pd.DataFrame | None:
    if not options.points:
        return None
    table = pd.DataFrame([point.model_dump() for point in options.points]).astype({"elevation": float})
    if len(outside := table["station"][~domain.holds(table["lat"], table["lon"])]):
        raise InputError(
            f"points: these lie outside {_extent(domain)}: {some_of(outside)}. Check that lat and lon are not swapped."
        )
    return table


def _check_size(backgrounds: _Backgrounds, domain: Domain, options: Options) -> None:
    cells = domain.rows * domain.columns
    steps = math.prod(
        len({value for one in backgrounds.values() if axis in one.dims for value in one[axis].to_numpy()}) or 1
        for axis in ("time", "init_time", "lead_time")
    )
    values_a_member = steps * (cells + len(options.points))
    if options.members * values_a_member > schemas.MAX_ENSEMBLE_VALUES:
        raise InputError(
            f"members: {options.members} members of {values_a_member:,} values are over the limit of "
            f"{schemas.MAX_ENSEMBLE_VALUES:,}. Ask for fewer members or steps."
        )
    maps = len(["mean", "spread", *options.quantiles, *options.thresholds])
    if options.format == "json" and maps * values_a_member > schemas.MAX_SUMMARY_VALUES:
        raise InputError(
            f"format: {maps} maps of {values_a_member:,} values are over the limit of "
            f"{schemas.MAX_SUMMARY_VALUES:,} for JSON. Ask for netcdf, or for fewer steps or maps."
        )


@functools.lru_cache(maxsize=1)  # a replica has one model
def _forecast_sources(model: "Model") -> set[str]:
    return {name for name, kind in model.describe()["sources"].items() if kind == "forecast"}


def _source_notes(model: "Model", backgrounds: _Backgrounds) -> list[str]:
    if _UNNAMED in backgrounds:
        return ["No `source` was named, so the background was taken to be unbiased."]
    return [
        f"No lead time was given: the bias of {source} is corrected, but the spread is too narrow."
        for source, background in backgrounds.items()
        if "time" in background.coords and source in _forecast_sources(model)
    ]


def _draw(model: "Model", question: Question, options: Options, step: np.timedelta64) -> tuple[xr.Dataset, list[str]]:
    """The members, and notes on what was assumed or left out."""
    points = _points(options, model.domain)
    if isinstance(question, Upload):
        uploaded, notes = read_upload(question, model.domain, step)
        backgrounds, gauges = {question.options.source or _UNNAMED: uploaded}, None
    elif isinstance(question, Run):
        backgrounds, gauges, notes = _forecasts(question, model.domain, step), None, []
    else:
        time = np.datetime64(first_instant(question.time), "s")
        backgrounds = _backgrounds(question, model.domain, time, step)
        gauges, notes = _gauges(question, model.domain, time)
    _check_size(backgrounds, model.domain, options)
    source, lone = next(iter(backgrounds.items()), (_UNNAMED, None))
    several = len(backgrounds) > 1
    drawn = model.sample(
        backgrounds if several else lone,
        gauges,
        points=points,
        members=options.members,
        seed=options.seed,
        source=None if several else source or None,
        method=options.method,
    )
    ensemble = drawn if isinstance(drawn, xr.Dataset) else drawn.to_dataset(name="precipitation")
    return ensemble, [*notes, *_source_notes(model, backgrounds)]


def answer(model: "Model", question: Question) -> Reply:
    """Draw the ensemble that a question asks for. Input that the model cannot use gets a reply of status 422."""
    options = question.options if isinstance(question, Upload) else question
    step = np.timedelta64(duration(model.interval), "s")
    try:
        ensemble, notes = _draw(model, question, options, step)
    except InputError as error:
        return Reply(Refusal(detail=str(error)).model_dump_json().encode(), status=422)
    if options.format == "netcdf":
        return Reply(as_netcdf(ensemble, step, notes), schemas.NETCDF)
    if isinstance(question, Evidence):
        ensemble = ensemble.squeeze("time")
    return Reply(as_json(ensemble, options, model.interval, notes))
