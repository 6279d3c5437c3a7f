"""An ensemble's gridded products or forecasts, read on the domain's cells, as they came and smoothed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
import zarr

from primer_ray.data.forecasts import PreparedForecast
from primer_ray.data.prepared import Prepared
from primer_ray.data.writing import series_url
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.scores import ratio
from primer_ray.verify.sites import Sites

_GAUSSIAN_REACH = 4  # standard deviations, beyond which a cell has no weight


@dataclass(frozen=True, eq=False)
class Product:
    """One prepared grid or forecast. The fields of a forecast that has members are their mean."""

    prepared: Prepared
    name: str

    @cached_property
    def forecast(self) -> xr.DataArray | None:
        is_forecast = self.prepared.manifest.sources[self.name].kind == "forecast"
        return self.prepared.forecast(self.name) if is_forecast else None

    @cached_property
    def ensemble(self) -> PreparedForecast | None:
        """The forecast, if it has several members."""
        forecast = None if self.forecast is None else PreparedForecast(self.prepared, self.name)
        return forecast if forecast and forecast.members > 1 else None

    @cached_property
    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes of the cells that it is stored on."""
        url = series_url(self.prepared.manifest.fold_of or self.prepared.output, self.name)
        lat, lon = (np.asarray(zarr.open_array(url, path=axis, mode="r")[:]) for axis in ("lat", "lon"))
        return lat, lon

    @cached_property
    def coarseness(self) -> tuple[float, float]:
        """How many of the domain's rows lie in one of its own, on average; and the same for columns."""
        rows, columns = (len(holders) / len(np.unique(holders)) for holders in self.prepared.holders(self.name))
        return rows, columns

    def cases(self, period: str) -> Cases:
        """All the cases that it has in a period."""
        prepared, forecast = self.prepared, self.forecast
        if forecast is None:
            return Cases.of_steps(prepared.times[prepared.steps(period)], prepared.interval)
        cases = Cases.of_forecast(forecast["init_time"].values, forecast["lead_time"].values, prepared.interval)
        return cases[prepared.within(period, cases.start)]

    def fields(self, cases: Cases) -> np.ndarray:
        """(case, lat, lon) in mm; NaN where it has no value."""
        prepared, forecast = self.prepared, self.forecast
        if forecast is None:
            return prepared.background(self.name, prepared.steps_at(cases.start))
        fields = np.full((len(cases), *prepared.domain.shape), np.nan, np.float32)
        for own, runs, run, lead in _by_runs(forecast, cases, forecast[0].size):
            leads, lead = np.unique(lead, return_inverse=True)
            fields[own] = prepared.on_domain(self.name, forecast[runs, leads].to_numpy()[run, lead])
        return fields

    def stored(self, case: Cases) -> np.ndarray:
        """One case that it holds, on its own cells, (member, lat, lon)."""
        if self.forecast is None:
            return self.prepared.values(self.name, self.prepared.steps_at(case.start))
        _, runs, _, (lead,) = next(_by_runs(self.forecast, case, 1))
        if self.ensemble is None:
            return self.forecast[runs, lead].to_numpy()
        return self.ensemble.run(runs[0], slice(lead, lead + 1))[0]

    def members(self, cases: Cases, sites: Sites) -> np.ndarray:
        """In the cell that holds each station, (case, site, member); NaN where it lacks the case or the member."""
        domain, ensemble = self.prepared.domain, self.ensemble
        rows, columns = domain.cell(sites.lat, sites.lon)
        if ensemble is None or self.forecast is None:
            parts = blocks(len(cases), domain.rows * domain.columns)
            return np.concatenate([self.fields(cases[part])[:, rows, columns, None] for part in parts])
        members = np.full((len(cases), len(sites), ensemble.members), np.nan, np.float32)
        for own, runs, run, lead in _by_runs(self.forecast, cases, len(ensemble.leads) * ensemble.members * len(sites)):
            members[own] = ensemble.at_cells(rows, columns, runs)[run, lead].mT
        return members

    def shifted(self, cases: Cases, steps: int) -> np.ndarray:
        """The fields so many steps later, which the model sees too. Fitting never sees into the test period."""
        shift, prepared = steps * cases.interval, self.prepared
        if self.forecast is not None:
            return self.fields(Cases(cases.start + shift, cases.lead + shift, cases.interval))
        usable = prepared.within("test", cases.start) | ~prepared.within("test", cases.start + shift)
        return self.fields(Cases.of_steps(cases.start + usable * shift, cases.interval))

    def smoothed(self, fields: np.ndarray, widths: Sequence[float]) -> np.ndarray:
        """Gaussian means over the cells that are present, (case, lat, lon, width); NaN far from any.

        Args:
            widths: Standard deviations, in the product's own cells.
        """
        known = np.isfinite(fields)
        both = np.stack([np.where(known, fields, 0), known]).astype(np.float32)
        means = []
        for width in widths:
            north, east = (_gaussian(size, width * self.coarseness[0]) for size in fields.shape[1:])
            means.append(ratio(*(north @ both @ east)))
        return np.stack(means, axis=-1)


class Background:
    """The products of one ensemble. Its single value is the mean of those that are present."""

    def __init__(self, prepared: Prepared, names: Sequence[str]) -> None:
        self.products = [Product(prepared, name) for name in names]
        self._domain = prepared.domain

    @property
    def is_forecast(self) -> bool:
        return any(product.forecast is not None for product in self.products)

    def cases(self, period: str) -> Cases:
        """All the cases in a period: every step, or every start and lead time that one of its forecasts has."""
        forecasts = [product for product in self.products if product.forecast is not None]
        return Cases.union([product.cases(period) for product in forecasts or self.products[:1]])

    def fields(self, cases: Cases) -> np.ndarray:
        """(case, lat, lon) in mm."""
        return mean_of_present(np.stack([product.fields(cases) for product in self.products]), axis=0)

    def at(self, cases: Cases, sites: Sites) -> np.ndarray:
        """The cell that holds each station, (case, site)."""
        rows, columns = self._domain.cell(sites.lat, sites.lon)
        parts = blocks(len(cases), len(self.products) * self._domain.rows * self._domain.columns)
        return np.concatenate([self.fields(cases[part])[:, rows, columns] for part in parts])

    def members(self, cases: Cases, sites: Sites) -> np.ndarray:
        """The background as it came, (case, site, member): its single value, unless a forecast has members.

        The members of all products are then pooled. Where some are missing, the others are repeated in turn.
        """
        if not any(product.ensemble for product in self.products):
            return self.at(cases, sites)[..., None]
        pooled = np.concatenate([product.members(cases, sites) for product in self.products], -1)
        present = np.isfinite(pooled)
        turns = np.arange(pooled.shape[-1]) % np.maximum(present.sum(-1, keepdims=True), 1)
        present_first = np.argsort(~present, axis=-1, kind="stable")
        return np.take_along_axis(pooled, np.take_along_axis(present_first, turns, -1), -1)


def mean_of_present(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean along an axis of the values that are not NaN; NaN where none is."""
    return ratio(np.nansum(values, axis), np.isfinite(values).sum(axis)).astype(np.float32)


def _by_runs(forecast: xr.DataArray, cases: Cases, values_a_run: int) -> Iterator[tuple[np.ndarray, ...]]:
    """The cases that a forecast holds, a few runs at a time.

    Yields:
        Which cases; the positions of their runs; each case's place among those runs; and that of its lead time.
    """
    run = forecast.indexes["init_time"].get_indexer(cases.init_time)
    lead = forecast.indexes["lead_time"].get_indexer(cases.lead)
    wanted = np.unique(run[(run >= 0) & (lead >= 0)])
    for block in blocks(len(wanted), values_a_run):
        own = np.isin(run, wanted[block]) & (lead >= 0)
        yield own, wanted[block], np.searchsorted(wanted[block], run[own]), lead[own]


def _gaussian(size: int, width: float) -> np.ndarray:
    apart = np.abs(np.arange(size)[:, None] - np.arange(size)) / width
    return np.where(apart <= _GAUSSIAN_REACH, np.exp(-(apart**2) / 2), 0).astype(np.float32)
