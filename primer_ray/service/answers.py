"""From a question to its reply, by way of the model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.config.section import duration, first_instant
from primer_ray.data.domain import Domain
from primer_ray.data.limits import checked_rain
from primer_ray.data.regrid import onto_domain
from primer_ray.errors import InputError
from primer_ray.service import schemas
from primer_ray.service.schemas import Evidence, Options, Question, Refusal, Reply, Upload
from primer_ray.service.summary import as_json, as_netcdf
from primer_ray.service.uploads import read_upload

if TYPE_CHECKING:
    from primer_ray import Model


def _extent(domain: Domain) -> str:
    lat, lon = domain.lat, domain.lon
    return f"the model's domain (lat {lat[0]:g} to {lat[-1]:g}, lon {lon[0]:g} to {lon[-1]:g})"


def _background(evidence: Evidence, domain: Domain, time: np.datetime64, step: np.timedelta64) -> xr.DataArray | None:
    if (given := evidence.background) is None:
        return None
    values = onto_domain(checked_rain(np.array(given.values, float), step, "background"), given.lat, given.lon, domain)
    if np.isnan(values).all():
        raise InputError(f"background: no value lies in {_extent(domain)}. Check lat and lon.")
    return xr.DataArray(values, {"lat": domain.lat, "lon": domain.lon}).assign_coords(time=time)


def _gauges(evidence: Evidence, domain: Domain, time: np.datetime64) -> tuple[pd.DataFrame | None, list[str]]:
    if not evidence.gauges:
        return None, []
    table = pd.DataFrame([gauge.model_dump() for gauge in evidence.gauges], dtype=float).assign(time=time)
    inside = domain.holds(table["lat"], table["lon"])
    if not inside.any():
        raise InputError(f"gauges: none lies in {_extent(domain)}. Check that lat and lon are not swapped.")
    usable = table[inside].dropna()
    if usable.empty and evidence.background is None:
        raise InputError("gauges: none in the domain has a value. Give a reading, or a background.")
    notes = [] if inside.all() else [f"Left out {(~inside).sum()} of {len(table)} gauges: outside {_extent(domain)}."]
    return (None if usable.empty else usable), notes


def _check_size(values_a_member: int, options: Options) -> None:
    if options.members * values_a_member > schemas.MAX_ENSEMBLE_VALUES:
        raise InputError(
            f"members: {options.members} members of {values_a_member:,} values are over the limit of "
            f"{schemas.MAX_ENSEMBLE_VALUES:,}. Ask for fewer members or steps."
        )
    maps = 2 + len(options.quantiles) + len(options.thresholds)
    if options.format == "json" and maps * values_a_member > schemas.MAX_SUMMARY_VALUES:
        raise InputError(
            f"format: {maps} maps of {values_a_member:,} values are over the limit of "
            f"{schemas.MAX_SUMMARY_VALUES:,} for JSON. Ask for netcdf, or for fewer steps or maps."
        )


def _draw(model: "Model", question: Question, options: Options, step: np.timedelta64) -> tuple[xr.DataArray, list[str]]:
    background: xr.DataArray | None
    if isinstance(question, Upload):
        background, notes = read_upload(question, model.domain, step)
        gauges, source = None, question.options.source
    else:
        time = np.datetime64(first_instant(question.time), "s")
        background = _background(question, model.domain, time, step)
        gauges, notes = _gauges(question, model.domain, time)
        source = question.background.source if question.background else None
    forecasts = [name for name, kind in model.describe()["sources"].items() if kind == "forecast"]
    if background is not None and source is None:
        notes = [*notes, "No `source` was named, so the background was taken to be unbiased."]
    elif background is not None and "time" in background.coords and source in forecasts:
        notes = [*notes, f"No lead time was given: the bias of {source} is corrected, but the spread is too narrow."]
    _check_size(model.domain.rows * model.domain.columns if background is None else background.size, options)
    ensemble = model.sample(
        background, gauges, members=options.members, seed=options.seed, source=source, method=options.method
    )
    return ensemble, notes


def answer(model: "Model", question: Question) -> Reply:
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
