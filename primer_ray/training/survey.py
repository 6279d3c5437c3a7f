"""A first look at the training period, which settles the model's scales before any weight is trained."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from primer_ray.data.domain import Domain
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.data.transform import Transform
from primer_ray.errors import InputError
from primer_ray.model.metadata import ModelMetadata
from primer_ray.model.presets import Preset

_MOST_STEPS = 2000
_MOST_SITES = 1000
_LEAST_SPACING = 0.25  # cells; it sets the size of the finest map of location
_TEACHES_FROM = 2  # a fine grid's ratio of signal to noise: a correlation with the gauges of 0.82
_STORMS_FOR_HALF = 20  # with this many, half of a climate's pattern is believed


@dataclass(frozen=True)
class _Glance:
    """A source at some training steps: (step, site) values, the cells where it ever has one, and how wet each is."""

    values: np.ndarray
    covered: np.ndarray
    wetness: np.ndarray


def _glance(prepared: Prepared, name: str, steps: np.ndarray, sites: np.ndarray) -> _Glance:
    """`sites` are the cells, (site, 2), at which a grid is read; gauges are read where they stand."""
    covered, values = np.zeros(prepared.domain.shape, bool), []
    moments = np.zeros((3, *covered.shape))
    for block in np.array_split(steps, -(-len(steps) * covered.size // 4_000_000)):
        if name in prepared.manifest.names("gauges"):
            readings = prepared.gauges(name, block, FITTING_ROLES)
            cells = prepared.positions(name).astype(int)
            covered[*cells[np.isfinite(readings).any(0)].T] = True
            values.append(_thinned(readings.T).T)
        else:
            fields = prepared.background(name, block)
            covered |= np.isfinite(fields).any(0)
            values.append(fields[:, *sites.T])
            moments += [np.isfinite(fields).sum(0), np.nansum(fields, 0), np.nansum(fields**2, 0)]
    if not covered.any():
        raise InputError(
            f"sources.{name} has no value in the training period, test stations aside. "
            "Move periods.train to where it has data, or remove the source."
        )
    mean, square = moments[1:] / moments[0].clip(min=1)
    return _Glance(np.concatenate(values), covered, np.sqrt(mean * np.sqrt(square)))


def _climatology_factor(glance: _Glance, power: float) -> np.ndarray:
    """Wetness over the domain's, as a factor on transformed rain.

    A pattern made by few storms is mostly chance, and is flattened.
    """
    totals, known = np.nansum(glance.values, 1, float), glance.wetness > 0
    if not (known.any() and totals.any()):
        return np.ones_like(glance.wetness)
    storms = totals.sum() ** 2 / (totals**2).sum()
    ratio = np.where(known, glance.wetness / glance.wetness[known].mean(), 1).clip(0.25, 4)
    return ratio ** (power * storms / (storms + _STORMS_FOR_HALF))


def _thinned(rows: np.ndarray, most: int = _MOST_SITES) -> np.ndarray:
    return rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:most])]


def correlation_length(transformed: np.ndarray, position: np.ndarray, spacing: float) -> float:
    """The ℓ of the exp(−d/ℓ) that best matches the correlations between stations, (step, station)."""
    anomaly = np.ma.masked_invalid(transformed).anom(0)
    known, filled = (~np.ma.getmaskarray(anomaly)).astype(float), anomaly.filled(0).astype(float)
    power = filled.T**2 @ known
    upper = np.triu_indices(len(position), 1)
    size = np.sqrt(power * power.T)[upper]
    usable = size > 0
    if not usable.any():
        return 3 * spacing
    correlation, distance = (filled.T @ filled)[upper][usable] / size[usable], pdist(position)[usable]
    lengths = spacing * np.geomspace(0.3, 100, 40)
    misfit = [np.average((correlation - np.exp(-distance / one)) ** 2, weights=1 / (1 + distance)) for one in lengths]
    return float(lengths[np.argmin(misfit)])


def _spacing(position: np.ndarray, domain: Domain) -> float:
    """The side of the square that a station has to itself, from the distance to its fourth neighbour."""
    rank = min(4, len(position) - 1)
    if rank < 1:
        return float(max(domain.shape))
    reach = np.median(KDTree(position).query(position, k=[rank + 1])[0])
    return float(max(reach * np.sqrt(np.pi / rank), _LEAST_SPACING))


def _gain(readings: np.ndarray, grid: np.ndarray) -> float:
    both = np.isfinite(readings + grid)
    observed, estimated = float(readings[both].sum()), float(grid[both].sum())
    return float(np.clip(observed / estimated, 0.1, 10)) if observed and estimated else 1.0


def _product_weight(readings: np.ndarray, grid: np.ndarray) -> float:
    """The ratio of signal to noise, r² / (1 − r²), from a grid's correlation r with the gauges."""
    both = np.isfinite(readings + grid)
    if both.sum() < 2 or not (readings[both].std() and grid[both].std()):
        return 0.01
    explained = np.clip(np.corrcoef(readings[both], grid[both])[0, 1], 0.1, 0.95) ** 2
    return float(explained / (1 - explained))


def _coarseness(prepared: Prepared, name: str) -> float:
    """How many of the domain's rows one row of the grid usually holds."""
    rows = prepared.holders(name)[0]
    return float(np.median(np.unique(rows[rows >= 0], return_counts=True)[1]))


def survey(
    prepared: Prepared, preset: Preset, stage: int, fingerprint: str, with_gauges: bool = True
) -> tuple[ModelMetadata, np.ndarray, np.ndarray]:
    """The metadata of a new model, the cells that some source covers, and each source's climatology factor.

    Args:
        with_gauges: If not, the gauges only get their labels, and the first grid sets the scales.
    """
    manifest, domain = prepared.manifest, prepared.domain
    grids, gauges = manifest.names("grid"), manifest.names("gauges") if with_gauges else []
    training = prepared.steps("train")
    if not len(training) or not grids + gauges:
        raise InputError("There is nothing to train on. Add a grid or gauges with data in periods.train.")
    steps = _thinned(training, _MOST_STEPS)
    reference = max(gauges, key=lambda name: len(prepared.stations(name, FITTING_ROLES))) if gauges else grids[0]
    if gauges:
        position = prepared.positions(reference)
    else:
        position = np.argwhere(_glance(prepared, reference, steps, np.zeros((1, 2), int)).covered)
    glances = {name: _glance(prepared, name, steps, _thinned(position).astype(int)) for name in gauges + grids}

    rain = glances[reference].values
    if not (rain > 0).any():
        raise InputError(f"sources.{reference} is dry throughout periods.train. Choose a period with rain.")
    transform = Transform.fit(rain[np.isfinite(rain)])
    ground = position * [1, domain.aspect]
    spacing = _spacing(ground, domain)
    days = len(np.unique(prepared.times[training].astype("datetime64[W]").astype(int) % 52)) * 7
    coarse = [name for name in grids if manifest.sources[name].coarse]
    weight = {name: _product_weight(transform.forward(rain), transform.forward(glances[name].values)) for name in grids}
    fine_grid = max((name for name in grids if name not in coarse), key=weight.__getitem__, default=None)
    metadata = ModelMetadata(
        fingerprint=fingerprint,
        stage=stage,
        preset=preset,
        domain=domain,
        interval=manifest.interval,
        sources={name: "grid" if name in grids else "gauges" for name in grids + manifest.names("gauges")},
        coarse=coarse,
        transform=transform,
        gain={name: _gain(rain, glances[name].values) for name in grids},
        spacing=spacing,
        length=correlation_length(transform.forward(rain), _thinned(ground), spacing),
        seasonal=days > 300,
        at_points=True,
        static={name: prepared.static(name).is_elevation for name in manifest.names("static") if stage == 2 and gauges},
        coarseness={name: _coarseness(prepared, name) for name in grids},
        product_weight=weight,
        fine_grid=fine_grid,
        taught=bool(fine_grid and coarse and weight[fine_grid] >= max(_TEACHES_FROM, *map(weight.__getitem__, coarse))),
    )
    covered = np.any([glance.covered for glance in glances.values()], axis=0)
    flat = np.ones(domain.shape)
    climatology_factor = [
        _climatology_factor(glances[name], transform.power) if name in {*grids} - {*metadata.coarse} else flat
        for name in metadata.sources
    ]
    return metadata, covered if grids else np.ones_like(covered), np.array(climatology_factor, np.float32)
