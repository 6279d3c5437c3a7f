"""Ensemble model output statistics (EMOS) for forecasts: regression onto a censored, shifted gamma distribution.

Scheuerer and Hamill (2015), Statistical postprocessing of ensemble precipitation forecasts by fitting censored, shifted
gamma distributions, Monthly Weather Review 143.

They fit each place and lead time apart, on years of reforecasts. A test station has no record to fit on, and an archive
is often a few months long. So one regression serves all stations, with the mean reading of the nearest ones among its
predictors, and its coefficients vary smoothly with lead time.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, special

from primer_ray.verify.baselines.history import History
from primer_ray.verify.baselines.predictors import Predictors
from primer_ray.verify.cases import Cases, evenly
from primer_ray.verify.scores import ratio
from primer_ray.verify.sites import Sites

_FITTING_ROWS = 25_000  # a thousand or so for each coefficient
_STATIONS = (1, 3, 10)  # that give the local climate; all are predictors, and the fit weighs them
_SMOOTHINGS = [0, 2]  # of `predictors.SCALES`: they stand for the paper's neighbourhood
_MOST_ITERATIONS, _TOLERANCE = 80, 1e-6  # of the relative gain in the CRPS
_LEAST = 1e-3  # in mean wet readings; it keeps the gamma's mean and deviation positive
_SHAPE_STEP = 1e-5  # relative, for the one derivative that has no closed form


@dataclass(frozen=True)
class CensoredGamma:
    """max(0, G − shift), where G has a gamma distribution with this mean and standard deviation."""

    mean: np.ndarray
    deviation: np.ndarray
    shift: np.ndarray

    @property
    def shape(self) -> np.ndarray:
        return (self.mean / self.deviation) ** 2

    @property
    def scale(self) -> np.ndarray:
        return self.deviation**2 / self.mean

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """At `levels`, (row, member)."""
        shape, scale, shift = (
            np.broadcast_to(one[:, None], levels.shape) for one in (self.shape, self.scale, self.shift)
        )
        # Inverting is slow, and the lower levels are known to be dry.
        wet = levels > special.gammainc(self.shape, self.shift / self.scale)[:, None]
        values = np.zeros(levels.shape)
        values[wet] = scale[wet] * special.gammaincinv(shape[wet], levels[wet]) - shift[wet]
        return np.maximum(values, 0)

    def crps(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The CRPS of each row, and its derivatives by mean, deviation and shift, (3, row)."""
        shape, scale, shift = self.shape, self.scale, self.shift
        zero, reading = shift / scale, (observed + shift) / scale
        score, by_zero, by_reading = _standard_crps(shape, zero, reading)
        by_log_shape = scale * (_standard_crps(shape * (1 + _SHAPE_STEP), zero, reading)[0] - score) / _SHAPE_STEP
        by_log_scale = scale * (score - zero * by_zero - reading * by_reading)
        by_mean = (2 * by_log_shape - by_log_scale) / self.mean
        by_deviation = 2 * (by_log_scale - by_log_shape) / self.deviation
        return scale * score, np.stack([by_mean, by_deviation, by_zero + by_reading])


def _standard_crps(k: np.ndarray, c: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CRPS at y of a gamma of shape k and scale 1 that is censored at c, and its derivatives by c and by y."""
    at_c, at_y = special.gammainc(k, c), special.gammainc(k, y)
    # The distribution function of shape k + 1 follows from that of k, by parts.
    next_c, next_y = (at - np.exp(k * np.log(x) - x - special.gammaln(k + 1)) for at, x in ((at_c, c), (at_y, y)))
    score = y * (2 * at_y - 1) - c * at_c**2 + k * (1 + 2 * at_c * next_c - at_c**2 - 2 * next_y)
    score -= k / np.pi * special.beta(0.5, k + 0.5) * (1 - special.gammainc(2 * k, 2 * c))
    return score, -(at_c**2), 2 * at_y - 1


@dataclass(frozen=True)
class Design:
    """The regression's inputs. Rain is in mean wet readings, so that the same start and limits suit any climate.

    Attributes:
        level: What raises the mean, (row, column).
        spread: The members' standard deviation, (row, forecast with members).
        lead: The weight of each knot of lead time, (row, knot).
    """

    level: np.ndarray
    spread: np.ndarray
    lead: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(self.level[rows], self.spread[rows], self.lead[rows])

    def start_and_bounds(self) -> tuple[np.ndarray, list[tuple[float, float | None]]]:
        """Of the coefficients, in the order in which `distribution` takes them. None is negative."""
        columns, spreads = self.level.shape[1], self.spread.shape[1]
        start = np.tile([0.3, 1.2, 0.5, 0.1, *[0.6 / columns] * columns, *[0.05] * spreads], self.lead.shape[1])
        bounds = [(_LEAST, 5), (_LEAST, None), (0.1, 1), (_LEAST, 2), *[(0, None)] * (columns + spreads)]
        return start, bounds * self.lead.shape[1]

    def distribution(self, coefficients: np.ndarray) -> CensoredGamma:
        """μ = log(1 + (eᵃ − 1) Σ bᵢ levelᵢ) / a, and σ = c μᵈ + Σ eᵢ spreadᵢ. The larger a, the more μ saturates."""
        a, c, d, shift, level, spread = self._terms(coefficients)
        mean = np.log1p(np.expm1(a) * level) / a
        return CensoredGamma(mean, c * mean**d + spread, shift)

    def loss(self, coefficients: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
        """The CRPS as a share of the rain that fell, and its gradient."""
        found, (a, c, d, _, level, _) = self.distribution(coefficients), self._terms(coefficients)
        scores, (by_mean, by_deviation, by_shift) = found.crps(observed)
        by_c = by_deviation * found.mean**d
        by_mean = by_mean + by_c * c * d / found.mean
        inside = 1 + np.expm1(a) * level
        by_a = by_mean * (level * np.exp(a) / inside - found.mean) / a
        by_level = by_mean * np.expm1(a) / (a * inside)
        by_row = [
            by_a,
            by_c,
            by_c * c * np.log(found.mean),
            by_shift,
            by_level * self.level.T,
            by_deviation * self.spread.T,
        ]
        total = max(observed.sum(), 1)
        return scores.sum() / total, (np.vstack(by_row) @ self.lead).T.ravel() / total

    def _terms(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """For each row: a, c, d, the shift, and the two sums."""
        by_row = coefficients.reshape(self.lead.shape[1], -1).T @ self.lead.T
        common, by_level, by_spread = np.split(by_row, [4, 4 + self.level.shape[1]])
        return [*common, (by_level * self.level.T).sum(0) + _LEAST, (by_spread * self.spread.T).sum(0)]


@dataclass(frozen=True)
class Emos:
    """The fitted regression.

    Attributes:
        knots: Lead times in hours, each with its own coefficients. Between them coefficients are linear in the
            logarithm of lead time, and beyond them constant.
    """

    past: History
    knots: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(cls, past: History, tuning: History) -> Self:
        """For the least CRPS in `past`. `tuning` says whether the coefficients should vary with lead time."""
        hours = past.cases.lead_hours
        choices = dict.fromkeys([(hours.min(),), tuple(np.unique([hours.min(), hours.max()]))])
        candidates = [cls(past, np.array(knots), np.empty(0))._fitted() for knots in choices]
        return min(candidates, key=lambda one: one._crps(tuning))

    def members(self, given: Predictors, cases: Cases, sites: Sites, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member). `given` holds every one of the sites for each case."""
        design = self._design(given, cases, sites, np.ones((len(cases), len(sites)), bool))
        return self.past.mean_wet_reading * design.distribution(self.coefficients).quantiles(uniforms)

    def _examples(self, history: History) -> tuple[Design, np.ndarray]:
        design = self._design(history.predictors, history.cases, history.sites, np.isfinite(history.readings))
        return design, history.observed.astype(float) / self.past.mean_wet_reading

    def _crps(self, history: History) -> float:
        design, observed = self._examples(history)
        return design.loss(self.coefficients, observed)[0]

    def _fitted(self) -> Self:
        design, observed = self._examples(self.past)
        rows = evenly(len(observed), _FITTING_ROWS)
        start, bounds = design.start_and_bounds()
        options = {"maxiter": _MOST_ITERATIONS, "ftol": _TOLERANCE}
        found = optimize.minimize(
            design[rows].loss, start, (observed[rows],), "L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return replace(self, coefficients=found.x)

    def _design(self, given: Predictors, cases: Cases, sites: Sites, present: np.ndarray) -> Design:
        """`given` has a row for each case and site that is `present`."""
        case, site = np.nonzero(present)
        unit = self.past.mean_wet_reading
        amounts = [given.raw, *given.smooth[:, _SMOOTHINGS].swapaxes(0, 1), self._local_means(sites)[site]]
        level = np.c_[np.ones(len(given)), np.hstack(amounts) / unit, given.wet_share]
        hours = np.log(np.maximum(cases.lead_hours, self.knots[0]))
        lead = np.stack([np.interp(hours, np.log(self.knots), own) for own in np.eye(len(self.knots))], -1)
        return Design(level, given.spread.astype(float) / unit, lead[case])

    def _local_means(self, sites: Sites) -> np.ndarray:
        """The mean past reading of the nearest other stations, (site, one for each of `_STATIONS`)."""
        totals, counts = np.nansum(self.past.readings, 0), np.isfinite(self.past.readings).sum(0)
        pools = [self.past.lenders(sites, count) for count in _STATIONS]
        return np.array([[ratio(totals[near].sum(), counts[near].sum()) for near in pool] for pool in pools]).T
