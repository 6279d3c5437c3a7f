"""How members hang together in time: their autocorrelation, and the spread of sums over several steps."""

import numpy as np

from primer_ray.verify.scores import correlation, expected_error, moments, ratio

LAGS = 10  # steps; the correlation of daily rain is gone well before
SUMMED_STEPS = 5  # a pentad, if steps are days
# Correlations settle with few members, since every station and case adds to them.
CORRELATED_MEMBERS = 4


class Persistence:
    """Sums for the scores that span several steps.

    It takes cases in order, a block at a time, and keeps the last few to join each block to the next.
    """

    def __init__(self, follows: np.ndarray) -> None:
        """`follows` says of every case whether it is the step after the one before."""
        position = np.arange(len(follows))
        self._predecessors = position - np.maximum.accumulate(np.where(follows, 0, position))
        self._recent: tuple[np.ndarray, np.ndarray] | None = None
        self._lagged = np.zeros((6, LAGS))
        self._sum_spread = self._sum_error = 0.0

    def add(self, block: slice, members: np.ndarray, observed: np.ndarray) -> None:
        """`members` (case, site, member) and `observed` (case, site) are NaN outside the sample."""
        predecessors = self._predecessors[block]
        if self._recent:
            members, observed = map(np.concatenate, zip(self._recent, (members, observed), strict=True))
        self._recent = members[-LAGS:].copy(), observed[-LAGS:].copy()
        new = np.arange(len(members) - len(predecessors), len(members))
        few = members[..., :CORRELATED_MEMBERS]
        for lag in range(1, LAGS + 1):
            later = new[predecessors >= lag]
            self._lagged[:, lag - 1] += moments(few[later], few[later - lag], axis=None)
        last = new[predecessors >= SUMMED_STEPS - 1]
        sums, truth = (np.add.reduce([one[last - lag] for lag in range(SUMMED_STEPS)]) for one in (members, observed))
        whole = np.isfinite(truth)
        self._sum_spread += expected_error(sums[whole]).sum()
        self._sum_error += ((sums[whole].mean(-1, dtype=float) - truth[whole]) ** 2).sum()

    def autocorrelation(self) -> np.ndarray:
        """At lags 1 to `LAGS`, pooled over stations; NaN where no two cases lie that far apart in one run."""
        return correlation(self._lagged)

    def spread_skill_of_sums(self) -> float:
        """The spread-skill ratio of the sums over every `SUMMED_STEPS` consecutive steps."""
        return float(np.sqrt(ratio(self._sum_spread, self._sum_error)))
