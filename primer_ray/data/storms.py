"""How much a record of rain can tell, counted in storms."""

import numpy as np

_MOST_SHRINKAGE, _STORMS_FOR_HALF = 0.5, 40


def count_storms(times: np.ndarray, rain: np.ndarray) -> float:
    """The effective number of wet days in (step, station): the hours of one storm are not separate evidence.

    It is Kish's effective sample size of the days' totals (Survey Sampling, 1965).
    """
    _, day = np.unique(times.astype("datetime64[D]"), return_inverse=True)
    totals = np.bincount(day, np.nansum(rain, 1))
    return float(totals.sum() ** 2 / (totals**2).sum()) if totals.any() else 0.0


def shrinkage_after(storms: float) -> float:
    """How far marginals that learned from so many storms go towards their background: see `conditional.shrinkage`."""
    return _MOST_SHRINKAGE / (1 + (storms / _STORMS_FOR_HALF) ** 2)
