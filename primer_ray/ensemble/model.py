"""A trained model, for a notebook or a service: xarray in, xarray out, and no Ray."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from primer_ray.config import Ensemble
from primer_ray.config.loading import explain
from primer_ray.data.cf import RAIN
from primer_ray.data.domain import Domain
from primer_ray.ensemble.arguments import events_of, point_table
from primer_ray.ensemble.layout import coordinates, point_coordinates
from primer_ray.ensemble.method import choose_method
from primer_ray.ensemble.points import places_of
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.errors import InputError
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.model.metadata import ModelMetadata
from primer_ray.store import storage
from primer_ray.store.copying import copy_model
from primer_ray.store.paths import leads_url, part_in_use, weights_url

Background = xr.DataArray | Mapping[str, xr.DataArray]
UNNAMED = "unnamed_background"  # what `fit` calls a lone background, so that `sample` knows it again


def _forecast_fits(output: str, metadata: ModelMetadata) -> dict[str, LeadTimeDecay]:
    url = leads_url(output)
    fits = (storage.read_json(url) or {}).items()
    fitted = {name: LeadTimeDecay.read(url, fit["leads"]) for name, fit in fits if fit["model"] == metadata.fingerprint}
    return {name: LeadTimeDecay(gain=one.gain) for name, one in metadata.forecasts.items()} | fitted


def _description(metadata: ModelMetadata, forecasts: Mapping[str, LeadTimeDecay]) -> dict[str, Any]:
    return {
        "fingerprint": metadata.fingerprint,
        "domain": dataclasses.asdict(metadata.domain),
        "interval": metadata.interval,
        "sources": metadata.sources | dict.fromkeys(forecasts, "forecast"),
        "methods": ["conditional"] * metadata.conditional + ["sdedit"] * metadata.diffusion,
        "fitted": metadata.settings(),
        "explained": metadata.explained(),
    }


def describe_stored(output: str) -> dict[str, Any]:
    """What `Model.load(output).describe()` returns, without loading the weights."""
    metadata = Checkpoint.header(weights_url(output, part_in_use(output))).metadata
    return _description(metadata, _forecast_fits(output, metadata))


class Model:
    """A trained model of one region's rain, which turns gridded products and gauge readings into ensembles.

    Example:
        ```python
        model = Model.load("runs/taiwan")
        background = xr.open_dataset("imerg_early.nc")["precipitation"].sel(time="2019-08-24")
        gauges = pd.DataFrame({"lat": [22.75, 23.5], "lon": [120.65, 121.35], "value": [210.0, 96.5]})
        members = model.sample(background, gauges, source="early")
        ```
    """

    def __init__(self, output: str) -> None:
        self._output = output
        self._samplers = {2: load_sampler(weights_url(output, part_in_use(output)))}
        self._metadata = self._samplers[2].metadata
        self._leads = _forecast_fits(output, self._metadata)

    @classmethod
    def load(cls, output: str | os.PathLike[str]) -> "Model":
        """Open the model that a run trained, or that `save` kept.

        Args:
            output: The run's `output`, a folder or URL. Only `<output>/model` is read.
        """
        return cls(os.fspath(output))

    def save(self, output: str | os.PathLike[str]) -> None:
        """Keep the model for `Model.load`. One that was saved there before is replaced; a run's is not.

        Args:
            output: A folder or URL. The model goes into `<output>/model`.
        """
        if describe_stored(self._output)["fitted"] != self._metadata.settings():
            raise InputError(f"The model in {self._output} has been trained again since it was loaded. Load it anew.")
        copy_model(self._output, os.fspath(output))

    @property
    def domain(self) -> Domain:
        """The cells that it draws: `lat` and `lon` of their centres, and their `resolution` in degrees."""
        return self._metadata.domain

    @property
    def interval(self) -> str:
        """The length of a step, such as `1d`. All rain is in mm per interval."""
        return self._metadata.interval

    def describe(self) -> dict[str, Any]:
        """What the model covers and what was fitted, as plain data."""
        return _description(self._metadata, self._leads)

    @overload
    def sample(
        self,
        background: Background | None = None,
        gauges: pd.DataFrame | None = None,
        *,
        points: None = None,
        **options: Any,
    ) -> xr.DataArray: ...

    @overload
    def sample(
        self,
        background: Background | None = None,
        gauges: pd.DataFrame | None = None,
        *,
        points: pd.DataFrame,
        **options: Any,
    ) -> xr.Dataset: ...

    def sample(  # type: ignore[misc]
        self,
        background: Background | None = None,
        gauges: pd.DataFrame | None = None,
        *,
        members: int = 50,
        seed: int = 0,
        source: str | None = None,
        method: str = "auto",
        prior: str | None = None,
        tau: float | None = None,
        points: pd.DataFrame | None = None,
    ) -> xr.DataArray | xr.Dataset:
        """Draw an ensemble, in the layout of an ensemble store. With no evidence, draw from the prior.

        Args:
            background: mm per interval on any `lat` and `lon`, with `time` (the interval's start, UTC), or with
                `init_time` and `lead_time` (its end) and, for an ensemble, `member`, `number` or `realization`.
                Or several products, or several forecasts, to read together, by their names in the config; each may
                lack some of the times.
            gauges: `lat`, `lon` and `value` in mm; `time`, unless the background has a single one; and, if known,
                `elevation` in metres.
            members: How many to draw.
            seed: The same seed gives the same members.
            source: The background's name in the config. Without it the background is taken to be unbiased,
                unless the model comes from `fit` on a single one.
            method: `auto`, `conditional` or `sdedit`, as for an ensemble in the config.
            prior: For `sdedit`, the source whose prior to draw under.
            tau: For `sdedit`, the share of the noise schedule to rewind.
            points: Sites to draw at besides the grid: `lat`, `lon` and, if wanted, `station` and `elevation`.

        Returns:
            `precipitation` in mm, (time, member, lat, lon). With `points`, a dataset of that and of
            `point_precipitation`, (time, member, point), from the same members.
        """
        metadata, backgrounds = self._metadata, self._named(background, source)
        if not 0 <= seed < 2**32:
            raise InputError(f"seed: {seed} is not between 0 and {2**32 - 1}.")
        given = {
            "background": [name or "background" for name in backgrounds],
            "gauges": None if gauges is None or gauges.empty else "gauges",
            "points": None if points is None else "points",
        }
        try:
            spec = Ensemble.model_validate(given | {"method": method, "prior": prior, "tau": tau, "members": members})
        except ValidationError as error:
            raise InputError(explain(error)) from error
        chosen = choose_method(metadata, spec)
        if points is not None:
            points = point_table(metadata, points)
        if chosen.stage not in self._samplers:
            self._samplers[chosen.stage] = load_sampler(weights_url(self._output, chosen.stage))

        events, evidence = events_of(metadata, backgrounds, gauges if spec.gauges else None, members)
        leads = None
        if "lead_time" in events:
            leads = LeadTimeDecay.together({name: self._leads.get(name, LeadTimeDecay()) for name in backgrounds})
        elif forecasts := [name for name in backgrounds if name in self._leads]:
            if len(backgrounds) > 1 or not metadata.names("grid"):
                raise InputError(f"background: {forecasts[0]} is a forecast. Give it `init_time` and `lead_time`.")
            evidence = [one.scaled(self._leads[forecasts[0]].gain) for one in evidence]  # at an unknown lead time
        places = None if points is None else places_of(points, metadata.domain)
        sampler, coords = self._samplers[chosen.stage], coordinates(metadata, events, members)
        drawn = [sampler.draw(one, chosen, range(members), seed, leads, places) for one in evidence]
        shape, about = [len(axis) for axis in coords.values()], RAIN | {"method": chosen.method}
        rain = np.stack([one.grid for one in drawn]).reshape(shape)
        grid = xr.DataArray(rain, coords, list(coords), "precipitation", about)
        if points is None:
            return grid
        rain = np.stack([one.points for one in drawn]).reshape(*shape[:-2], len(points))
        at_points = xr.Variable([*list(coords)[:-2], "point"], rain, about)
        return xr.Dataset({"precipitation": grid, "point_precipitation": at_points}, point_coordinates(points))

    def _named(self, background: Background | None, source: str | None) -> dict[str, xr.DataArray]:
        """The backgrounds by name. That of one that the model never saw is blank."""
        known = self._metadata.names("grid") + list(self._leads)
        if isinstance(background, xr.Dataset):
            raise InputError("background: this is a dataset. Pick its variable of rain, as in data['precipitation'].")
        if isinstance(background, Mapping):
            if source is not None:
                raise InputError("source: the backgrounds are already named by their keys. Leave it out.")
            if unknown := [name for name in background if name not in known]:
                raise InputError(f"background: the model reads {', '.join(known)}, not {unknown[0]!r}.")
            return dict(background)
        if source is not None and source not in known:
            raise InputError(f"source: the model knows {', '.join(known)}, not {source!r}. Leave it out for another.")
        return {} if background is None else {source or UNNAMED * (UNNAMED in known): background}
