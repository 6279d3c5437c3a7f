"""An ensemble's gridded products or forecasts, read on the domain's cells, as they came and smoothed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from primer_ray.data.prepared import Prepared
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.scores import ratio
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import read_cases

_GAUSSIAN_REACH = 4  # standard deviations, beyond which a cell has no weight


@dataclass(frozen=True, eq=False)
class Product:
    """One prepared grid or forecast. A forecast that has members is read as their mean."""

    prepared: Prepared
    name: str

    @cached_property
    def forecast(self) -> xr.DataArray | None:
        is_forecast = self.prepared.manifest.sources[self.name].kind == "forecast"
        return self.prepared.forecast(self.name) if is_forecast else None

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
        held = np.isin(cases.init_time, forecast["init_time"].values)
        held &= np.isin(cases.lead, forecast["lead_time"].values)
        found = read_cases(forecast, cases[held])
        if "member" in forecast.dims:
            found = mean_of_present(found, axis=forecast.dims.index("member") - 1)
        fields = np.full((len(cases), *prepared.domain.shape), np.nan, np.float32)
        fields[held] = prepared.on_domain(self.name, found)
        return fields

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
        holders = self.prepared.holders(self.name)[0]
        coarseness = len(holders) / len(np.unique(holders))
        known = np.isfinite(fields)
        both = np.stack([np.where(known, fields, 0), known]).astype(np.float32)
        means = []
        for width in widths:
            north, east = (_gaussian(size, width * coarseness) for size in fields.shape[1:])
            means.append(ratio(*(north @ both @ east)))
        return np.stack(means, axis=-1)


class Background:
    """The products of one ensemble. Its raw value is the mean of those that are present."""

    def __init__(self, prepared: Prepared, names: Sequence[str]) -> None:
        self.products = [Product(prepared, name) for name in names]
        self._domain = prepared.domain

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


def mean_of_present(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean along an axis of the values that are not NaN; NaN where none is."""
    return ratio(np.nansum(values, axis), np.isfinite(values).sum(axis)).astype(np.float32)


def _gaussian(size: int, width: float) -> np.ndarray:
    apart = np.abs(np.arange(size)[:, None] - np.arange(size)) / width
    return np.where(apart <= _GAUSSIAN_REACH, np.exp(-(apart**2) / 2), 0).astype(np.float32)
