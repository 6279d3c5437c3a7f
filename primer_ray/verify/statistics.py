"""Sums from which every score follows. They add up over blocks of cases, so members are never kept."""

from collections.abc import Collection, Mapping

import numpy as np

from primer_ray.verify import scores
from primer_ray.verify.cases import Cases
from primer_ray.verify.diagnostics.intensity import Intensities
from primer_ray.verify.diagnostics.persistence import CORRELATED_MEMBERS, Persistence
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import Store

# Classes of spread in mm, a factor of two apart.
_SPREAD_EDGES = 2.0 ** np.arange(-6, 11)
_LEAST_FOR_PATTERN = 3  # stations; two always correlate perfectly
_ONLY_BY_CASE = ("squared_error", "expected_error", "areal_crps", "variogram", "pairs")
REAL_TIME_SCORES = ("crps", "mae")


class Totals:
    """Sums of values that each reading has, by case and by station. Means and their intervals follow from them.

    Attributes:
        by_case: For each case, sums over its `n` stations, or for `variogram` over its `pairs`.
        by_site: For each station, sums over its `n` cases.
    """

    def __init__(self, cases: Cases, sites: Sites, names: Collection[str]) -> None:
        self.by_case = {name: np.zeros(len(cases)) for name in ("n", *names)}
        self.by_site = {name: np.zeros(len(sites)) for name in ("n", *names)}

    @property
    def n(self) -> int:
        """How many readings were scored."""
        return int(self.by_case["n"].sum())

    def mean(self, score: str, chosen: np.ndarray | slice = slice(None)) -> float:
        """One of `by_case`, averaged over all cases or the chosen ones."""
        return float(scores.ratio(self.by_case[score][chosen].sum(), self.counts(score)[chosen].sum()))

    def counts(self, score: str) -> np.ndarray:
        """How many values each case adds to one of `by_case`."""
        if score == "areal_crps":
            return np.minimum(self.by_case["n"], 1)
        return self.by_case["pairs" if score == "variogram" else "n"]

    def at_sites(self, score: str) -> np.ndarray:
        """One of `by_site`, averaged at each station."""
        return scores.ratio(self.by_site[score], self.by_site["n"])

    def add_values(self, block: slice, values: Mapping[str, np.ndarray]) -> None:
        """Add (case, site) by name, for the next block of cases. NaN counts as nothing."""
        for name, value in values.items():
            self.by_case[name][block] = np.nansum(value, axis=1)
        for name, total in self.by_site.items():
            total += np.nansum(values[name], axis=0)


class Statistics(Totals):
    """One method's sums over one sample of readings.

    Attributes:
        crps_by_lead: The CRPS summed for each lead time, ascending, and station, (lead, site).
        pattern: For each case, the correlation across stations of the ensemble mean with the readings.
        peak: For each case, the highest ensemble mean at a station.
        member_error: Each member's absolute error, summed.
        ranks: How often the reading took each rank among the members.
        brier: For each threshold, the sum of the Brier score.
        reliability: (threshold, cases or hits, members at or above the threshold).
        by_spread: (count, expected squared error or squared error; class of spread).
        moments, pair_moments: Of the mean with the reading; of members at the two stations of each pair.
        intensities, envelope: Histograms of all members' values, and of the wettest member's.
    """

    def __init__(self, cases: Cases, sites: Sites, members: int, thresholds: np.ndarray) -> None:
        super().__init__(cases, sites, (*scores.SCORES, "rain"))
        self.members, self._thresholds, self._pairs = members, thresholds, sites.pairs
        self.by_case |= {name: np.zeros(len(cases)) for name in _ONLY_BY_CASE}
        leads, self._lead = np.unique(cases.lead, return_inverse=True)
        self.crps_by_lead = np.zeros((len(leads), len(sites)))
        self.pattern = np.full(len(cases), np.nan)
        self.peak = np.zeros(len(cases))
        self.member_error = np.zeros(members)
        self.ranks = np.zeros(members + 1)
        self.brier = np.zeros(len(thresholds))
        self.reliability = np.zeros((len(thresholds), 2, members + 1))
        self.by_spread = np.zeros((3, len(_SPREAD_EDGES) + 1))
        self.moments = np.zeros(6)
        self.pair_moments = np.zeros((6, len(sites.pairs[0])))
        self.intensities, self.envelope = Intensities(), Intensities()
        self.persistence = Persistence(cases.follows())

    def add(self, block: slice, members: np.ndarray, observed: np.ndarray) -> None:
        """Add (case, site, member) for the next block of cases, wherever `observed` is not NaN."""
        known = np.isfinite(observed)
        members = np.where(known[..., None], members, np.nan)
        mean, heavy = members.mean(-1, dtype=float), float(self._thresholds[-1])
        values = {
            "n": known,
            "rain": mean,
            **{name: score.compute(members, observed, heavy) for name, score in scores.SCORES.items()},
            "squared_error": (mean - observed) ** 2,
            "expected_error": scores.expected_error(members),
        }
        self.add_values(block, values)
        np.add.at(self.crps_by_lead, self._lead[block], np.nan_to_num(values["crps"]))
        by_case = scores.moments(mean, observed, axis=1)
        self.moments += by_case.sum(1)
        self.peak[block] = np.fmax.reduce(mean, axis=1, initial=0)
        self.pattern[block] = np.where(by_case[0] >= _LEAST_FOR_PATTERN, scores.correlation(by_case), np.nan)
        self._add_spread(values["expected_error"][known], values["squared_error"][known])
        self._add_distribution(members[known], observed[known])
        self._add_fields(block, members, observed)
        self.persistence.add(block, members, observed)

    def _add_spread(self, expected: np.ndarray, found: np.ndarray) -> None:
        classes = np.digitize(np.sqrt(expected), _SPREAD_EDGES)
        self.by_spread += [np.bincount(classes, weights, len(_SPREAD_EDGES) + 1) for weights in (None, expected, found)]

    def _add_distribution(self, members: np.ndarray, observed: np.ndarray) -> None:
        if not len(observed):
            return
        self.member_error += np.abs(members - observed[:, None]).sum(0, dtype=float)
        self.ranks += scores.rank_counts(members, observed)
        self.brier += scores.brier(members, observed, self._thresholds).sum(0)
        for table, threshold in zip(self.reliability, self._thresholds.astype(np.float32), strict=True):
            votes = (members >= threshold).sum(-1)
            table += [np.bincount(votes, hits, self.members + 1) for hits in (None, observed >= threshold)]
        self.intensities.add(members)
        self.envelope.add(members.max(-1))

    def _add_fields(self, block: slice, members: np.ndarray, observed: np.ndarray) -> None:
        stations = np.maximum(np.isfinite(observed).sum(1), 1)
        areal = np.nansum(members, axis=1) / stations[:, None]
        self.by_case["areal_crps"][block] = scores.fair_crps(areal, np.nansum(observed, axis=1) / stations)
        terms = scores.variogram_terms(members, observed, self._pairs)
        self.by_case["variogram"][block] = np.nansum(terms, axis=1)
        self.by_case["pairs"][block] = np.isfinite(terms).sum(1)
        first, second = (members[:, side, :CORRELATED_MEMBERS] for side in self._pairs)
        self.pair_moments += scores.moments(first, second, axis=(0, 2))


class MeanField:
    """The mean of fields that come a few at a time, over those that have a value in each cell."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._total, self._count = np.zeros((2, *shape))

    def add(self, fields: np.ndarray) -> None:
        """(case, lat, lon)."""
        self._total += np.nansum(fields, axis=0, dtype=float)
        self._count += np.isfinite(fields).sum(0)

    @property
    def values(self) -> np.ndarray:
        return scores.ratio(self._total, self._count)


class GridStatistics:
    """What a store's cells give, gathered in the one pass that reads them.

    Attributes:
        mean: Of the members, over all cases.
    """

    def __init__(self, store: Store, sites: Sites) -> None:
        self._store, self._sites = store, sites
        self._total, self._count = 0.0, 0
        self.mean = MeanField((len(store.lat), len(store.lon)))

    def read(self, cases: Cases) -> np.ndarray:
        """The members in the cell that holds each station, (case, site, member). Read each case once."""
        if not self._store.has_fields:
            return self._store.at_cells(cases, self._sites)
        parts = []
        for fields in self._store.stream(cases):
            self.mean.add(fields.mean(1))
            parts.append(self._store.in_cells(fields, self._sites))
        return np.concatenate(parts)

    def score(self, members: np.ndarray, observed: np.ndarray) -> None:
        """Add what `read` gave, wherever both the cell and `observed` have a value."""
        crps = scores.fair_crps(members, observed)
        self._total += np.nansum(crps)
        self._count += int(np.isfinite(crps).sum())

    @property
    def crps(self) -> float:
        """The CRPS if every station reads its cell."""
        return float(scores.ratio(self._total, self._count))
