"""What a baseline knows at a station: the products around it, the static fields and the nearest assimilated gauges."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.optimize import nnls

from primer_ray.data import static
from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.background import Background, Product, mean_of_present
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.sites import Sites

# Widths of the Gaussians that smooth a product, in its own cells.
SCALES = (1, 2, 4, 8)
DRIFT_SCALE = SCALES.index(2)
NEIGHBOURS = 12
_CANDIDATES = 4 * NEIGHBOURS  # looked at, so that gauges that did not report are replaced by the next
_LISTED_NEIGHBOURS = 5  # whose readings the trees get one by one
_WET_MEMBER = 0.1  # mm, a gauge's resolution; a model's lighter drizzle is dry


@dataclass(frozen=True)
class Predictors:
    """A table with one row for each case and station. Rain is in mm.

    A product that is missing takes the mean of the others; with none present, or no background, rain is zero.
    Without gauges, the axis of neighbours is empty.

    Attributes:
        raw: Each product in the station's cell, (row, product).
        missing: 1 where a product has no value in that cell, (row, product).
        smooth: Each product smoothed at each of `SCALES`, (row, scale, product).
        slope: Of its square root at the largest scale, which tells on which side a storm passes; (row, 2, product).
        beside: Each product a step before and a step after, at `DRIFT_SCALE`; (row, 2, product).
        setting: Place, season, time of day, lead time and the static fields' features, (row, column).
        spread: The standard deviation of the members in the station's cell, (row, forecast that has members).
        wet_share: The share of those members that have rain. Both are zero where the forecast is missing.
        readings: Of the nearest assimilated gauges that reported, nearest first; NaN if too few did; (row, neighbour).
        drift: Each product at those gauges, at `DRIFT_SCALE`; (row, neighbour, product).
        offsets: From the station to those gauges, (row, neighbour, 3), km.
        rise: How far each gauge lies above the station, in standard deviations of the terrain, (row, neighbour, scale).
            There is one value for each of the terrain's scales, and none without terrain.
    """

    raw: np.ndarray
    missing: np.ndarray
    smooth: np.ndarray
    slope: np.ndarray
    beside: np.ndarray
    setting: np.ndarray
    spread: np.ndarray
    wet_share: np.ndarray
    readings: np.ndarray
    drift: np.ndarray
    offsets: np.ndarray
    rise: np.ndarray

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    def in_real_time(self) -> Self:
        """The same before the next step has come. As at any step that is missing, the present one stands in."""
        return replace(self, beside=np.stack([self.beside[:, 0], self.smooth[:, DRIFT_SCALE]], 1))

    def features(self, guesses: np.ndarray) -> np.ndarray:
        """The columns that trees split on, (row, feature), given the first guess for each row.

        Rain enters as its square root, since randomised trees cut uniformly between a column's extremes.
        """
        smooth, guess = np.sqrt(self.smooth), np.sqrt(guesses)
        columns = [np.sqrt(self.raw), smooth, smooth[:, 0] - smooth[:, -2], self.slope, np.sqrt(self.beside)]
        columns += [self.setting, np.sqrt(self.spread), self.wet_share]
        if self.raw.shape[1] > 1:
            columns += [self.missing] if self.readings.shape[1] else [self.missing, guess]
        if self.readings.shape[1]:
            near = slice(_LISTED_NEIGHBOURS)
            around = np.sqrt(np.where(np.isnan(self.readings), guesses[:, None], self.readings))
            contrast = smooth[:, DRIFT_SCALE] - np.sqrt(self.drift[:, near]).mean(1)
            distance = np.where(np.isnan(self.readings[:, near]), -1, np.linalg.norm(self.offsets[:, near], axis=-1))
            columns += [guess, around[:, near], around.mean(1), around.std(1), contrast, distance]
            columns += [self.rise[:, 0], self.rise[:, near].mean(1)]
        return np.hstack([column.reshape(len(self), -1) for column in columns], dtype=np.float32)


def product_weights(given: Predictors, observed: np.ndarray) -> np.ndarray:
    """Weights, none negative and summing to 1, with which the products' mean best follows the readings."""
    weights = nnls(np.sqrt(given.smooth[:, 0], dtype=float), np.sqrt(observed, dtype=float))[0]
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


@dataclass(frozen=True)
class PredictorReader:
    """Reads `Predictors` from the evidence that one ensemble was given."""

    prepared: Prepared
    background: Background | None
    assimilated: Gauges | None

    def read(self, cases: Cases, sites: Sites) -> Predictors:
        """Rows in order of case, then station. A station never sees its own reading."""
        cells = self.prepared.domain.rows * self.prepared.domain.columns
        size = max(cells * len(SCALES), len(sites) * NEIGHBOURS * 8)
        parts = [self._columns(cases[block], sites) for block in blocks(len(cases), size)]
        return Predictors(*(np.concatenate(column, dtype=np.float32) for column in zip(*parts, strict=True)))

    def _columns(self, cases: Cases, sites: Sites) -> list[np.ndarray]:
        """The attributes of `Predictors`, in their order."""
        products: list[Product | None] = [*self.background.products] if self.background else [None]
        network = self.assimilated.sites if self.assimilated else sites[:0]
        by_product = [self._around(product, cases, sites, network) for product in products]
        raw, smooth, slope, beside, drift = (np.stack(parts, -1) for parts in zip(*by_product, strict=True))
        missing = np.isnan(raw)
        smooth, slope, beside, drift = map(_filled, (smooth, slope, beside, drift))
        columns = [np.where(missing, smooth[:, :, 0], raw), missing, smooth, slope, beside, self._setting(cases, sites)]
        columns += [*self._of_members(cases, sites), *self._neighbours(cases, sites, drift)]
        return [column.reshape(len(cases) * len(sites), *column.shape[2:]) for column in columns]

    def _around(self, product: Product | None, cases: Cases, sites: Sites, network: Sites) -> list[np.ndarray]:
        """One product's `raw`, `smooth`, `slope` and `beside` at the sites, and its `drift` at the whole network."""
        if product is None:
            shape = len(cases), len(sites)
            shapes = shape, (*shape, len(SCALES)), (*shape, 2), (*shape, 2), (len(cases), len(network))
            return [np.zeros(one, np.float32) for one in shapes]
        here, gauges = ((slice(None), *self.prepared.domain.cell(one.lat, one.lon)) for one in (sites, network))
        raw = product.fields(cases)
        smooth = product.smoothed(raw, SCALES)
        others = (product.shifted(cases, steps) for steps in (-1, 1))
        beside = [product.smoothed(np.where(np.isnan(one), raw, one), [SCALES[DRIFT_SCALE]])[here] for one in others]
        slope = _slope(np.sqrt(smooth[..., -1]))
        return [raw[here], smooth[here], slope[here], np.concatenate(beside, -1), smooth[..., DRIFT_SCALE][gauges]]

    def _of_members(self, cases: Cases, sites: Sites) -> np.ndarray:
        """`spread` and `wet_share`, (2, case, site, forecast that has members)."""
        ensembles = [one for one in self.background.products if one.ensemble] if self.background else []
        found = np.zeros((2, len(cases), len(sites), len(ensembles)), np.float32)
        for number, product in enumerate(ensembles):
            members = product.members(cases, sites)
            variance = mean_of_present((members - mean_of_present(members, -1)[..., None]) ** 2, -1)
            wet = np.where(np.isnan(members), np.nan, members >= _WET_MEMBER)
            found[..., number] = np.sqrt(variance), mean_of_present(wet, -1)
        return np.nan_to_num(found)

    def _setting(self, cases: Cases, sites: Sites) -> np.ndarray:
        """(case, site, column)."""
        # The month, since the day of the year would let a tree learn single storms by their date.
        year = 2 * np.pi * (cases.start.astype("datetime64[M]").astype(int) % 12) / 12
        day = 2 * np.pi * (cases.day_of_year % 1)
        when = np.c_[np.cos(year), np.sin(year), np.cos(day), np.sin(day), cases.lead_hours]
        # Trees cut along one column at a time, and coasts and ranges run diagonally too.
        where = np.c_[sites.lat, sites.lon, sites.lat + sites.lon, sites.lat - sites.lon]
        ground = [field.features(sites.lat, sites.lon, sites.height) for field in self._static_fields()]
        parts = [where[None], when[:, None], *(one[None] for one in ground)]
        return np.concatenate([np.broadcast_to(one, (len(cases), len(sites), one.shape[-1])) for one in parts], -1)

    def _static_fields(self) -> list[static.StaticField]:
        return [self.prepared.static(name) for name in self.prepared.manifest.names("static")]

    def _elevations(self, sites: Sites) -> np.ndarray:
        """Standardised height at each of the terrain's scales, (site, scale); with no terrain, (site, 0)."""
        terrain = next((field for field in self._static_fields() if field.is_elevation), None)
        if terrain is None:
            return np.zeros((len(sites), 0))
        return terrain.features(sites.lat, sites.lon, sites.height).reshape(len(sites), len(static.SCALES), -1)[..., 0]

    def _neighbours(self, cases: Cases, sites: Sites, drift: np.ndarray) -> list[np.ndarray]:
        """`readings`, `drift`, `offsets` and `rise`, given the drift at all assimilated gauges."""
        if self.assimilated is None:
            return [np.zeros((len(cases), len(sites), 0, *rest)) for rest in ((), drift.shape[-1:], (3,), (0,))]
        network = self.assimilated.sites
        distance, candidates = network.nearest(sites, min(_CANDIDATES, len(network)))
        readings = np.where(np.isfinite(distance), self.assimilated.read(cases.start)[:, candidates], np.nan)
        order = np.argsort(np.isnan(readings), axis=-1, kind="stable")[..., :NEIGHBOURS]
        chosen = np.take_along_axis(candidates[None], order, -1)
        return [
            np.take_along_axis(readings, order, -1),
            drift[np.arange(len(cases))[:, None, None], chosen],
            network.points[chosen] - sites.points[:, None],
            self._elevations(network)[chosen] - self._elevations(sites)[:, None],
        ]


def _filled(values: np.ndarray) -> np.ndarray:
    """(..., product), in which a missing product takes the mean of the others, or else zero."""
    return np.where(np.isnan(values), np.nan_to_num(mean_of_present(values, axis=-1))[..., None], values)


def _slope(fields: np.ndarray) -> np.ndarray:
    """Differences between a cell's opposite neighbours, north and east, (case, lat, lon, 2)."""
    around = np.pad(fields, ((0, 0), (1, 1), (1, 1)), mode="edge")
    return np.stack([around[:, 2:, 1:-1] - around[:, :-2, 1:-1], around[:, 1:-1, 2:] - around[:, 1:-1, :-2]], -1)
