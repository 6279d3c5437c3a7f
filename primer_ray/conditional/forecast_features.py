"""Features of a site, as the marginals of forecasts read them: the members, the cells around, the lead times around.

A forecast puts its storms in the wrong place and on the wrong day long before it loses the spell of weather that
they belong to. So means over neighbouring cells and lead times carry much of its skill (Theis, Hense and Damrath
2005, doi 10.1017/S1350482705001763). Amounts are transformed rain; positions are in cells from the domain's corner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from primer_ray.data.smoothing import smoothed_at
from primer_ray.data.transform import Transform

_WINDOWS = (1, 4)  # steps: deviations of the near and the wide mean over lead times
REACH = 8  # steps, beyond which a lead time is not read
_SCALES = (1, 3, 8)  # in the forecast's cells: a storm's edge, a storm, a weather system
_DEBLOCKING = 0.4  # of a coarse forecast's cell: smoothing that hides its edges and keeps most of its value
_LEAST_WEIGHT = 0.05  # of known cells under a Gaussian; with less, a site lies in a gap at that scale
_OLDEST = np.timedelta64(1, "D")  # of a run that stands in for one that its model did not make
_LIGHT_RAIN = 0.1  # of the mean wet amount; a member with less counts as only partly wet

# What is made of the members at each cell. The first three are read at every scale too.
FIELDS = ("mean", "near mean", "wide mean", "mean rain", "spread", "wet share", "wide wet share")
_AT_SCALES = 3
_NAMES = (*FIELDS, *(f"{name} at {scale}" for name in FIELDS[:_AT_SCALES] for scale in _SCALES))
# Then come the forecast's own climate at the site and around it, and the logarithm of the lead time in days.
FEATURES = len(_NAMES) + 3
MEAN, SPREAD, LEAD = 0, FIELDS.index("spread"), FEATURES - 1
MEAN_RAIN = FIELDS.index("mean rain")
CLIMATE = slice(len(_NAMES), LEAD)
SMOOTHED_MEAN = _NAMES.index("mean at 1")


@dataclass(frozen=True)
class Run:
    """One run of one forecast model.

    Attributes:
        leads: The end of each interval, counted from `issued`.
        rain: (lead, member, lat, lon) in mm, NaN where missing. A deterministic run has one member.
        on_domain: Takes fields from the run's own cells to the domain's.
        coarseness: The side of its own cells, in cells of the domain.
        gain: A factor that takes out the model's overall bias.
    """

    issued: np.datetime64
    leads: np.ndarray
    rain: np.ndarray
    on_domain: Callable[[np.ndarray], np.ndarray] = np.asarray
    coarseness: float = 1
    gain: float = 1

    def members(self, end: np.datetime64) -> np.ndarray:
        """Rain on the domain in the interval that ends then, (member, row, column); NaN if the run lacks it."""
        found = np.flatnonzero(self.issued + self.leads == end)
        return self.on_domain(self.gain * self.rain[found[0]] if len(found) else np.full_like(self.rain[0], np.nan))

    def reaches(self, end: np.datetime64) -> bool:
        return bool(np.isfinite(self.rain[self.issued + self.leads == end]).any())


def latest_run(inits: np.ndarray, issued: np.datetime64) -> int | None:
    """Which of a model's runs serves a start: the newest that is not later, unless it is over a day old."""
    usable = np.flatnonzero((inits <= issued) & (inits >= issued - _OLDEST))
    return int(usable[inits[usable].argmax()]) if len(usable) else None


def known_mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """`np.nanmean`, without its warning where nothing is known."""
    count = np.isfinite(values).sum(axis, dtype=np.float32)
    return np.nansum(values, axis) / np.where(count > 0, count, np.float32(np.nan))


def deblocked(fields: np.ndarray, coarseness: float) -> np.ndarray:
    """(field, row, column), without the edges of the coarse cells that they were read from."""
    if coarseness <= 1:
        return fields
    return np.where(np.isnan(fields), fields, smoothed_at(fields, (_DEBLOCKING * coarseness,))[0][:, 0])


def _window_weights(leads: np.ndarray, among: np.ndarray, step: np.timedelta64) -> np.ndarray:
    """(window, lead, among)"""
    apart = np.abs(np.subtract.outer(leads, among) / step)
    return np.stack([np.exp(-((apart / width) ** 2) / 2) * (apart <= REACH) for width in _WINDOWS], dtype=np.float32)


def summary_fields(run: Run, leads: np.ndarray, step: np.timedelta64, transform: Transform) -> np.ndarray:
    """`FIELDS` on the domain at some of a run's lead times, (lead, field, row, column)."""
    weights = _window_weights(leads, run.leads, step)
    read = weights.any((0, 1))
    rain, weights = run.rain[read] * np.float32(run.gain / transform.scale), weights[..., read]
    transformed, own = rain ** np.float32(transform.power), weights[0].argmax(1)
    mean, wet = known_mean(transformed, 1), known_mean((rain / _LIGHT_RAIN).clip(max=1), 1)
    spread = np.sqrt(known_mean((transformed[own] - mean[own, None]) ** 2, 1))
    total, cover = (np.tensordot(weights, one, (2, 0)) for one in (np.nan_to_num(mean), np.isfinite(mean)))
    near, wide = total / cover.clip(min=1e-20)
    wide_wet = np.tensordot(weights[1], np.nan_to_num(wet), 1) / cover[1].clip(min=1e-20)
    fields = [mean[own], near, wide, known_mean(rain[own], 1) ** transform.power, spread, wet[own], wide_wet]
    return run.on_domain(np.where(np.isnan(mean[own, None]), np.float32(np.nan), np.stack(fields, 1, dtype=np.float32)))


def at_sites(fields: np.ndarray, position: np.ndarray, coarseness: float) -> np.ndarray:
    """`summary_fields` at every scale, read bilinearly at (site, 2): (lead, site, feature). NaN in a gap."""
    leads, shape = len(fields), fields.shape[2:]
    local = deblocked(fields.reshape(-1, *shape), coarseness).reshape(fields.shape)
    smooth, weight = smoothed_at(fields[:, :_AT_SCALES].reshape(-1, *shape), tuple(coarseness * s for s in _SCALES))
    wider = np.where(weight > _LEAST_WEIGHT * coarseness**2, smooth, np.float32(np.nan)).reshape(leads, -1, *shape)
    last = np.array(shape) - 1
    along = np.clip(position - 0.5, 0, last)
    corners = np.floor(along).astype(int) + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    rows, columns = np.moveaxis(np.minimum(corners, last), -1, 0)
    values = np.concatenate([local[..., rows, columns], wider[..., rows, columns]], 1)
    shares = (1 - np.abs(corners - along)).prod(-1).astype(np.float32) * np.isfinite(values)
    cover = shares.sum(2)
    return ((np.nan_to_num(values) * shares).sum(2) / np.where(cover > 0, cover, np.float32(np.nan))).mT


def window_cover(run: Run, leads: np.ndarray, usual: np.ndarray, step: np.timedelta64) -> np.ndarray:
    """For each feature of `at_sites`, the share of its `usual` lead times that this run has, (lead, feature)."""
    present = run.leads[np.isfinite(run.rain).any((1, 2, 3))]
    found, expected = (_window_weights(leads, among, step).sum(-1) for among in (present, usual))
    near, wide = found / np.maximum(expected, found).clip(min=1e-20)
    covers = {"near": near, "wide": wide}
    return np.stack([covers.get(name.split()[0], np.ones_like(near)) for name in _NAMES], -1)


def completed(found: np.ndarray, cover: np.ndarray, climate: np.ndarray, days: np.ndarray) -> np.ndarray:
    """All the `FEATURES`, (case, site, feature). The forecast's climate stands in for what a run lacks.

    Args:
        found: From `at_sites`, and `cover`, from `window_cover`.
        climate: `at_sites` of the mean of the past runs' fields, (site, feature).
        days: Each case's lead time.
    """
    filled = climate + np.nan_to_num(cover[:, None] * (found - climate))
    usual = np.broadcast_to(climate[:, [MEAN, SMOOTHED_MEAN]], (*found.shape[:2], 2))
    lead = np.broadcast_to(np.log(days)[:, None, None], (*found.shape[:2], 1))
    return np.concatenate([filled, usual, lead], -1, dtype=np.float32)


def mixed(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Several models as one ensemble: (model, ..., FEATURES), with weights (model, ...). Disagreement is spread."""
    shares = (weights / weights.sum(0))[..., None].astype(np.float32)
    mean = (shares * features).sum(0)
    variance = features[..., SPREAD] ** 2 + (features[..., MEAN] - mean[..., MEAN]) ** 2
    mean[..., SPREAD] = np.sqrt((shares[..., 0] * variance).sum(0))
    return mean
