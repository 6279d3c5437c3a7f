"""What a rival is given at a station: the background around it and the nearest assimilated gauges."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from primer_ray.data.prepared import Prepared
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import read_cases

# Widths of the Gaussians that smooth the background, in its own cells.
SCALES = (1, 2, 4, 8)
DRIFT_SCALE = SCALES.index(2)
NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Background:
    """A prepared grid or forecast, read on the domain's cells."""

    prepared: Prepared
    name: str

    @cached_property
    def _forecast(self) -> xr.DataArray | None:
        is_forecast = self.prepared.manifest.sources[self.name].kind == "forecast"
        return self.prepared.forecast(self.name) if is_forecast else None

    def cases(self, period: str) -> Cases:
        """All the cases that it has in a period."""
        prepared, forecast = self.prepared, self._forecast
        if forecast is None:
            return Cases.of_steps(prepared.times[prepared.steps(period)], prepared.interval)
        cases = Cases.of_forecast(forecast["init_time"].values, forecast["lead_time"].values, prepared.interval)
        return cases[prepared.within(period, cases.start)]

    def fields(self, cases: Cases) -> np.ndarray:
        """(case, lat, lon)."""
        if self._forecast is None:
            return self.prepared.background(self.name, self.prepared.steps_at(cases.start))
        return self.prepared.on_domain(self.name, read_cases(self._forecast, cases))

    def beside(self, cases: Cases, shift: int) -> np.ndarray:
        """The fields `shift` steps later, which the model sees too. Where there are none, the cases' own."""
        step, prepared = shift * cases.interval, self.prepared
        if self._forecast is None:
            usable = prepared.within("test", cases.start) | ~prepared.within("test", cases.start + step)
            moved = Cases.of_steps(cases.start + usable * step, cases.interval)
        else:
            usable = np.isin(cases.lead + step, self._forecast["lead_time"].values)
            moved = Cases(cases.start + usable * step, cases.lead + usable * step, cases.interval)
        fields = self.fields(moved)
        return np.where(np.isnan(fields), self.fields(cases), fields)

    def at(self, cases: Cases, sites: Sites) -> np.ndarray:
        """The cell that holds each station, (case, site)."""
        rows, columns = self.prepared.domain.cell(sites.lat, sites.lon)
        parts = blocks(len(cases), self.prepared.domain.rows * self.prepared.domain.columns)
        return np.concatenate([self.fields(cases[part])[:, rows, columns] for part in parts])

    def smoothed(self, fields: np.ndarray) -> np.ndarray:
        """Weighted means over the cells that are present, (case, lat, lon, scale); zero far from any."""
        holders = self.prepared.holders(self.name)[0]
        coarseness = len(holders) / len(np.unique(holders))
        known = np.isfinite(fields)
        both = np.stack([np.where(known, fields, 0), known]).astype(np.float32)
        means = []
        for scale in SCALES:
            north, east = (_gaussian(size, scale * coarseness) for size in fields.shape[1:])
            total, weight = north @ both @ east
            means.append(total / np.maximum(weight, 1e-12))
        return np.stack(means, axis=-1)


def _gaussian(size: int, width: float) -> np.ndarray:
    apart = np.abs(np.arange(size)[:, None] - np.arange(size)) / width
    return np.where(apart <= 4, np.exp(-(apart**2) / 2), 0).astype(np.float32)


@dataclass(frozen=True)
class Predictors:
    """One row for each case and station. Without a background its columns are zero; without gauges, absent.

    Attributes:
        raw: The background in the station's cell, mm.
        smooth: The background at each of `SCALES`, mm.
        slope: Of its square root at the largest scale, north and east. It tells on which side a storm passes.
        beside: The background a step before and a step after, at the drift's scale, mm.
        setting: Place, season, time of day and lead time.
        readings: Of the nearest assimilated gauges that reported, nearest first, mm; NaN if too few did.
        drift: The smoothed background at those gauges, mm.
        offsets: From the station to those gauges, (row, neighbour, 3), km.
    """

    raw: np.ndarray
    smooth: np.ndarray
    slope: np.ndarray
    beside: np.ndarray
    setting: np.ndarray
    readings: np.ndarray
    drift: np.ndarray
    offsets: np.ndarray

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))


def _slope(fields: np.ndarray) -> np.ndarray:
    """Differences between a cell's opposite neighbours, (case, lat, lon, 2)."""
    around = np.pad(fields, ((0, 0), (1, 1), (1, 1)), mode="edge")
    return np.stack([around[:, 2:, 1:-1] - around[:, :-2, 1:-1], around[:, 1:-1, 2:] - around[:, 1:-1, :-2]], -1)


def _setting(cases: Cases, sites: Sites) -> np.ndarray:
    # The month, since the day of the year would let a tree learn single storms by their date.
    year = 2 * np.pi * (cases.start.astype("datetime64[M]").astype(int) % 12) / 12
    day = 2 * np.pi * (cases.day_of_year % 1)
    when = np.c_[np.cos(year), np.sin(year), np.cos(day), np.sin(day), cases.lead_hours]
    # Trees cut along one column at a time, and coasts and ranges run diagonally too.
    where = np.c_[sites.lat, sites.lon, sites.lat + sites.lon, sites.lat - sites.lon]
    return np.c_[np.tile(where, (len(cases), 1)), np.repeat(when, len(sites), axis=0)]


@dataclass(frozen=True)
class Evidence:
    """What one ensemble was conditioned on."""

    prepared: Prepared
    background: Background | None
    assimilated: Gauges | None

    def predictors(self, cases: Cases, sites: Sites) -> Predictors:
        """Rows in order of case, then station. A station never sees its own reading."""
        cells = self.prepared.domain.rows * self.prepared.domain.columns
        size = max(cells * len(SCALES), len(sites) * NEIGHBOURS * 8)
        parts = [self._columns(cases[block], sites) for block in blocks(len(cases), size)]
        return Predictors(*(np.concatenate(column, dtype=np.float32) for column in zip(*parts, strict=True)))

    def _columns(self, cases: Cases, sites: Sites) -> list[np.ndarray]:
        domain = self.prepared.domain
        if self.background:
            raw = self.background.fields(cases)
            smooth = self.background.smoothed(raw)
            others = [self.background.smoothed(self.background.beside(cases, shift)) for shift in (-1, 1)]
        else:
            raw = np.zeros((len(cases), *domain.shape), np.float32)
            smooth = np.zeros((*raw.shape, len(SCALES)), np.float32)
            others = [smooth, smooth]
        here = (slice(None), *domain.cell(sites.lat, sites.lon))
        beside = np.stack([other[here][..., DRIFT_SCALE] for other in others], -1)
        setting = _setting(cases, sites).reshape(len(cases), len(sites), -1)
        columns = [raw[here], smooth[here], _slope(np.sqrt(smooth[..., -1]))[here], beside, setting]
        columns += self._neighbours(cases, sites, smooth[..., DRIFT_SCALE])
        return [column.reshape(len(cases) * len(sites), *column.shape[2:]) for column in columns]

    def _neighbours(self, cases: Cases, sites: Sites, drift: np.ndarray) -> list[np.ndarray]:
        if self.assimilated is None:
            none = np.zeros((len(cases), len(sites), 0, 3))
            return [none[..., 0], none[..., 0], none]
        network = self.assimilated.sites
        # More candidates than are used, so that gauges that did not report are replaced.
        distance, candidates = network.nearest(sites, min(4 * NEIGHBOURS, len(network)))
        readings = np.where(np.isfinite(distance), self.assimilated.read(cases.start)[:, candidates], np.nan)
        order = np.argsort(np.isnan(readings), axis=-1, kind="stable")[..., :NEIGHBOURS]
        chosen = np.take_along_axis(candidates[None], order, -1)
        rows, columns = self.prepared.domain.cell(network.lat, network.lon)
        return [
            np.take_along_axis(readings, order, -1),
            np.take_along_axis(drift[:, rows, columns][:, None], chosen, -1),
            network.points[chosen] - sites.points[:, None],
        ]
