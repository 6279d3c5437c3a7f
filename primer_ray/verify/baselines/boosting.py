"""Gradient-boosted quantile regression, with scikit-learn's histogram trees.

Friedman (2001), Greedy function approximation: a gradient boosting machine, Annals of Statistics 29.

One model is fitted to the square root of rain for each of a few quantiles. Each starts from the quantile of the
readings that followed similar first guesses, and learns what to add to it. That needs few trees, and lets members
follow a storm beyond the training record. A member is the quantile function through them, at a random level.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingRegressor

from primer_ray.verify.baselines.history import History, favouring_rain
from primer_ray.verify.baselines.predictors import Predictors
from primer_ray.verify.baselines.threads import in_threads

# The settings were chosen on the validation periods of four regions. The levels lean upwards, as rain does.
LEVELS = np.array([0.05, 0.3, 0.6, 0.85, 0.98])
MOST_TREES = 120  # for each level; fitting stops sooner once the validation loss no longer falls
_TREE_SETTINGS = {"learning_rate": 0.12, "min_samples_leaf": 25, "max_features": 0.3, "max_bins": 63}
_FITTING_ROWS, _STOPPING_ROWS = 40_000, 10_000
_ROWS_PER_LEAF, _LEAVES = 1200, (6, 31)  # a short record supports only small trees
_MOST_CLASSES, _LEAST_IN_CLASS, _SMOOTHED_CLASSES = 300, 60, 5  # of the first guess, for the starting quantiles
# Dry readings are spread over this much below zero, in √(mean wet reading). Tied, they would all pull one way.
_DRY_SPREAD = 0.05
_FARTHEST_DRAW = 5  # standard deviations; it keeps a level of exactly 0 finite


@dataclass(frozen=True)
class _Start:
    """Where boosting starts: the quantiles of √rain, and the size of their errors, given the first guess alone.

    Attributes:
        classes: The mean √guess of each class of first guesses, ascending.
        errors: Quantiles of √reading − √guess, (class, level).
        light_rain: In mm. Errors shrink with the guess only down to about this amount.
    """

    classes: np.ndarray
    errors: np.ndarray
    light_rain: float

    @classmethod
    def fit(cls, past: History, guesses: np.ndarray) -> Self:
        roots, errors = np.sqrt(guesses), np.sqrt(past.observed) - np.sqrt(guesses)
        count = np.clip(len(guesses) // _LEAST_IN_CLASS, 1, _MOST_CLASSES)
        classes = np.array_split(np.argsort(guesses, kind="stable"), count)
        quantiles = np.array([np.quantile(errors[rows], LEVELS) for rows in classes])
        smooth = uniform_filter1d(quantiles, _SMOOTHED_CLASSES, axis=0, mode="nearest")
        return cls(np.array([roots[rows].mean() for rows in classes]), smooth, past.mean_wet_reading / 4)

    def quantiles(self, guesses: np.ndarray) -> np.ndarray:
        """(row, level)."""
        roots = np.sqrt(guesses)
        return np.stack([roots + np.interp(roots, self.classes, errors) for errors in self.errors.T], -1)

    def scale(self, guesses: np.ndarray) -> np.ndarray:
        """The unit in which the trees give their corrections, (row, 1)."""
        return (guesses[:, None] + self.light_rain) ** 0.25


@dataclass(frozen=True)
class Boosting:
    """Boosted corrections to the starting quantiles, one model for each of `LEVELS`."""

    start: _Start
    models: list[HistGradientBoostingRegressor]

    @classmethod
    def fit(cls, past: History, guesses: np.ndarray, tuning: History, tuned: np.ndarray, seed: int) -> Self:
        """`guesses` and `tuned` hold the first guess for the rows of `past` and of `tuning`."""
        random, start = np.random.default_rng(seed), _Start.fit(past, guesses)

        def examples(history: History, guesses: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
            rows = favouring_rain(guesses / past.mean_wet_reading, most, random)
            observed, guesses = history.observed[rows], guesses[rows]
            below = _DRY_SPREAD * np.sqrt(past.mean_wet_reading) * random.random(len(rows))
            roots = np.where(observed > 0, np.sqrt(observed), -below)
            corrections = (roots[:, None] - start.quantiles(guesses)) / start.scale(guesses)
            return history.predictors[rows].features(guesses), corrections.T

        inputs, targets = examples(past, guesses, _FITTING_ROWS)
        later_inputs, later_targets = examples(tuning, tuned, _STOPPING_ROWS)
        seeds = [random.integers(2**31) for _ in LEVELS]

        def boosted(number: int) -> HistGradientBoostingRegressor:
            model = HistGradientBoostingRegressor(
                loss="quantile",
                quantile=LEVELS[number],
                max_iter=MOST_TREES,
                max_leaf_nodes=np.clip(len(inputs) // _ROWS_PER_LEAF, *_LEAVES),
                early_stopping=True,
                random_state=seeds[number],
                **_TREE_SETTINGS,
            )
            return model.fit(inputs, targets[number], X_val=later_inputs, y_val=later_targets[number])

        return cls(start, in_threads(boosted, range(len(LEVELS))))

    def members(self, given: Predictors, guesses: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member)."""
        inputs = given.features(guesses)
        corrections = np.stack(in_threads(lambda model: model.predict(inputs), self.models), -1)
        roots = self.start.quantiles(guesses) + self.start.scale(guesses) * corrections
        return np.maximum(interpolated_quantiles(roots, uniforms), 0) ** 2


def interpolated_quantiles(quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantile function through (row, one for each of `LEVELS`), at other `levels` (row, member).

    It is linear in the level's normal score, in the tails too, and so exact for a normal distribution.
    Quantiles that cross are sorted first.
    """
    quantiles, knots = np.sort(quantiles, -1), ndtri(LEVELS)
    score = ndtri(levels).clip(-_FARTHEST_DRAW, _FARTHEST_DRAW)
    piece = np.searchsorted(knots[1:-1], score)
    slopes = np.diff(quantiles) / np.diff(knots)
    return np.take_along_axis(quantiles, piece, 1) + np.take_along_axis(slopes, piece, 1) * (score - knots[piece])
