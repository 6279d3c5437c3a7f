"""An ensemble from a single guess: the readings that followed the most similar guesses in training.

It is an analogue ensemble with one predictor: Hamill and Whitaker (2006), Probabilistic quantitative precipitation
forecasts based on reforecast analogs, Monthly Weather Review 134.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from primer_ray.verify.baselines.history import History

_ANALOGUES = (30, 100, 300, 1000)  # tried on the validation period
_LIGHT_RAIN = 1.0  # mm; added to both guesses, it leaves the outcomes of light rain nearly unscaled


@dataclass(frozen=True)
class Dressing:
    """Past guesses and their outcomes, from which a new guess gets its members.

    Attributes:
        guesses: Of the training rows, ascending, mm.
        outcomes: The reading that went with each.
        analogues: How many of the nearest guesses a member is drawn from.
    """

    guesses: np.ndarray
    outcomes: np.ndarray
    analogues: int

    @classmethod
    def fit(cls, guesses: np.ndarray, outcomes: np.ndarray, tuning: History, tuned: np.ndarray) -> Self:
        """`tuned` holds the guesses for the rows of `tuning`."""
        # Equal guesses are shuffled, or a window that ends among them would hold one season only.
        order = np.lexsort((np.random.default_rng(0).random(len(guesses)), guesses))
        whole = cls(guesses[order], outcomes[order], len(order))
        candidates = [replace(whole, analogues=min(count, len(order))) for count in _ANALOGUES]
        return tuning.best(candidates, lambda one: one.members(tuned, tuning.uniforms))

    def members(self, guesses: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member)."""
        below, above = (np.searchsorted(self.guesses, guesses, side) for side in ("left", "right"))
        width = np.maximum(above - below, self.analogues)
        first = np.clip((below + above - width) // 2, 0, len(self.guesses) - width)
        drawn = first[:, None] + (uniforms * width[:, None]).astype(int)
        # In the tail even the nearest guesses are far off, so outcomes are scaled.
        return self.outcomes[drawn] * (guesses[:, None] + _LIGHT_RAIN) / (self.guesses[drawn] + _LIGHT_RAIN)
