"""The climate of a prior's draws, beside that of the source that it learned from."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from primer_ray.verify.cases import blocks, evenly
from primer_ray.verify.diagnostics.intensity import WET
from primer_ray.verify.scores import correlation, moments, ratio
from primer_ray.verify.study import Prior

# A large grid is thinned and a long record sampled, so that either fits in 64 MB.
MAX_PLACES = 4096
MAX_FIELDS = 4000


def first_eof(anomalies: np.ndarray) -> np.ndarray:
    """The first empirical orthogonal function of (field, place): a unit pattern, signed so that its sum is positive."""
    pattern = randomized_svd(anomalies, 1, random_state=0)[2][0]
    return pattern if pattern.sum() >= 0 else -pattern


def statistics(fields: np.ndarray) -> dict[str, np.ndarray]:
    """Maps of (field, place); NaN at a place with fewer than two values."""
    known = np.isfinite(fields)
    count = np.where(known.sum(0) > 1, known.sum(0), 0)
    mean = ratio(np.nansum(fields, axis=0, dtype=float), count)
    anomalies = np.nan_to_num(fields - mean.astype(np.float32))
    deviation = np.sqrt(ratio((anomalies**2).sum(0, dtype=float), count))
    return {
        "mean": mean,
        "deviation": deviation,
        "maximum": np.where(count, np.fmax.reduce(fields), np.nan),
        "wet_frequency": ratio((fields >= WET).sum(0), count),
        "skewness": ratio(ratio((anomalies**3).sum(0, dtype=float), count), deviation**3),
        "first_eof": np.where(count, first_eof(anomalies), np.nan),
    }


@dataclass(frozen=True)
class Climate:
    """Maps of a prior's climate and of its source's.

    Attributes:
        lat, lon: Of each place: the stations, or the cells of a regular grid, row by row.
        source, draws: `statistics` of each.
        sizes: How many fields of each they rest on.
    """

    prior: Prior
    lat: np.ndarray
    lon: np.ndarray
    source: dict[str, np.ndarray]
    draws: dict[str, np.ndarray]
    sizes: tuple[int, int]

    def correlations(self) -> dict[str, float]:
        """Pearson's r between each two maps. An EOF has no sign of its own, so its r has none."""
        found = {name: float(correlation(moments(self.draws[name], self.source[name], None))) for name in self.source}
        return found | {"first_eof": abs(found["first_eof"])}


def _gathered(parts: Iterable[np.ndarray], places: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.concatenate([np.moveaxis(part, 0, -1)[places].T for part in parts])


def compare_climate(prior: Prior) -> Climate:
    """The statistics of the draws and of the source's training period, at the places that both cover."""
    store = prior.store
    if prior.sites:
        stations = evenly(len(prior.sites), MAX_PLACES)
        sites = prior.sites[stations]
        cells, lat, lon = store.cells(sites), sites.lat, store.unwrap(sites.lon)
    else:
        stride = int(np.ceil(np.sqrt(store.lat.size * store.lon.size / MAX_PLACES)))
        rows, columns = np.mgrid[: store.lat.size : stride, : store.lon.size : stride].reshape(2, -1)
        cells, lat, lon = (rows, columns), store.lat[rows], store.lon[columns]
    starts = prior.starts[evenly(len(prior.starts), MAX_FIELDS)]
    steps = (prior.read(starts[block]) for block in blocks(len(starts), store.lat.size * store.lon.size))
    source, draws = _gathered(steps, (stations,) if prior.sites else cells), _gathered(store.draws(), cells)
    # An EOF depends on every place that enters it, so both sides must cover the same ones.
    shared = np.isfinite(source).any(0) & np.isfinite(draws).any(0)
    maps = (statistics(np.where(shared, fields, np.nan)) for fields in (source, draws))
    return Climate(prior, lat, lon, next(maps), next(maps), (len(source), len(draws)))
