"""Ensembles with the same cases, and their baselines, scored on exactly the same readings."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from primer_ray.verify.baselines import MEMBERS
from primer_ray.verify.baselines.threads import in_threads
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.diagnostics.intensity import WET, Intensities
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.scores import SCORES, ratio
from primer_ray.verify.sites import Sites
from primer_ray.verify.statistics import REAL_TIME_SCORES, GridStatistics, Statistics, Totals
from primer_ray.verify.stores import REAL_TIME
from primer_ray.verify.study import Baseline, StoredEnsemble

logger = logging.getLogger(__name__)

Method = StoredEnsemble | Baseline

_ROUND_AMOUNTS = np.outer(10.0 ** np.arange(-1, 4), [1, 2, 5]).ravel()  # 0.1, 0.2, 0.5, 1, 2, ... mm
_THRESHOLD_LEVELS = (0.9, 0.99)  # quantiles of the readings that stand for much rain and for heavy rain


@dataclass(frozen=True, eq=False)
class Comparison:
    """The statistics of all the methods that are scored on one sample of readings.

    Attributes:
        thresholds: In mm, ascending. The last stands for heavy rain.
        statistics: Of the ensembles, their baselines, and any reference ensemble that holds these cases among others.
        grids: What each ensemble's cells give, whether or not it is scored at points.
        observed: Of the readings themselves, as an ensemble of one.
        readings: How many there were. One at which any method has no value is left out for all.
        missing: At how many of them each method had no value.
        real_time: Of the ensembles that were also drawn without the next step's background, and their baselines.
        cross_validated: The stations were withheld in turn, so intervals allow for their choice too.
    """

    ensembles: list[StoredEnsemble]
    cases: Cases
    truth: Gauges
    thresholds: np.ndarray
    statistics: dict[Method, Statistics]
    grids: dict[StoredEnsemble, GridStatistics]
    observed: Statistics
    readings: int
    missing: Counter[Method]
    real_time: dict[Method, Totals]
    cross_validated: bool

    @property
    def name(self) -> str:
        return self.ensembles[0].name

    @property
    def baselines(self) -> list[Baseline]:
        return [method for method in self.statistics if isinstance(method, Baseline)]

    @property
    def ranking(self) -> list[StoredEnsemble]:
        """The ensembles, lowest CRPS first."""
        return sorted(self.ensembles, key=lambda ensemble: self.statistics[ensemble].mean("crps"))

    @property
    def featured_baselines(self) -> list[Baseline]:
        """Those that figures show: each ensemble's raw background and its strongest baseline."""
        chosen = {baseline for one in self.ensembles for baseline in (one.raw, self.best_baseline(one))}
        return [baseline for baseline in self.baselines if baseline in chosen]

    @property
    def featured(self) -> list[Method]:
        return [*self.ensembles, *self.featured_baselines]

    @property
    def gridded(self) -> list[Method]:
        """The methods that give whole fields, not only values at stations."""
        return [*self.ensembles, *(baseline for baseline in self.baselines if baseline.kind == "raw")]

    @property
    def wetness(self) -> np.ndarray:
        """For each case, the mean of the readings that were scored; −1 if none was."""
        return np.nan_to_num(ratio(self.observed.by_case["rain"], self.observed.by_case["n"]), nan=-1)

    def wettest(self, count: int) -> Cases:
        return self.cases[np.sort(np.argsort(-self.wetness, kind="stable")[:count])]

    def references(self, ensemble: StoredEnsemble) -> list[StoredEnsemble]:
        """Those of its reference ensembles that hold these cases."""
        return [one for one in self.grids if one.name in ensemble.references]

    def climatology(self) -> Baseline | None:
        return next((baseline for baseline in self.baselines if baseline.kind == "climatology"), None)

    def best_baseline(self, ensemble: StoredEnsemble) -> Baseline | None:
        return min(ensemble.baselines, key=lambda baseline: self.statistics[baseline].mean("crps"), default=None)


def compare(ensembles: list[StoredEnsemble], truth: Gauges, cross_validated: bool = False) -> list[Comparison]:
    """Score ensembles and their baselines at the stations of `truth`: one comparison for each set of cases."""
    groups: dict[tuple[bytes, bytes], list[StoredEnsemble]] = {}
    for ensemble in ensembles:
        groups.setdefault((ensemble.cases.start.tobytes(), ensemble.cases.lead.tobytes()), []).append(ensemble)
    comparisons = []
    for group in groups.values():
        wanted = {name for ensemble in group for name in ensemble.references}
        references = [one for one in ensembles if one.name in wanted and one.cases.include(group[0].cases)]
        comparisons.append(_score(group, references, truth, cross_validated))
    return comparisons


def _add(
    statistics: dict[Method, Statistics], block: slice, drawn: dict[Method, np.ndarray], observed: np.ndarray
) -> None:
    """Each method's sums are its own, so they are added side by side."""
    in_threads(lambda method: statistics[method].add(block, drawn[method], observed), drawn)


def _in_real_time(ensembles: list[StoredEnsemble], cases: Cases, sites: Sites) -> dict[Method, Totals]:
    """Empty sums for each ensemble that holds a real-time version of itself, and for its baselines."""
    chosen = [one for one in ensembles if one.store.has_real_time and (one.store.points(sites) >= 0).any()]
    methods: list[Method] = [*chosen, *(baseline for one in chosen for baseline in one.baselines)]
    return {method: Totals(cases, sites, REAL_TIME_SCORES) for method in methods}


def _redrawn(method: Method, members: np.ndarray, cases: Cases, sites: Sites) -> np.ndarray:
    """A method's members in real time. `members` are its usual ones."""
    if isinstance(method, StoredEnsemble):
        return method.store.at_points(REAL_TIME, cases, sites)
    return method.draw_in_real_time(cases, sites) if method.draw_in_real_time else members


def _add_real_time(
    totals: dict[Method, Totals], block: slice, drawn: dict[Method, np.ndarray], observed: np.ndarray
) -> None:
    known = np.all([np.isfinite(observed), *(np.isfinite(members).all(-1) for members in drawn.values())], axis=0)
    observed = np.where(known, observed, np.nan)
    for method, members in drawn.items():
        values = {name: SCORES[name].compute(members, observed, 0) for name in REAL_TIME_SCORES}
        totals[method].add_values(block, {"n": known} | values)


def _score(
    ensembles: list[StoredEnsemble], references: list[StoredEnsemble], truth: Gauges, cross_validated: bool
) -> Comparison:
    cases, sites = ensembles[0].cases, truth.sites
    grids = {one: GridStatistics(one.store, sites) for one in [*ensembles, *references]}
    baselines = list(dict.fromkeys(baseline for ensemble in ensembles for baseline in ensemble.baselines))
    logger.info(
        "Scoring %s and %d baselines on %d steps", ", ".join(one.name for one in grids), len(baselines), len(cases)
    )
    thresholds = _thresholds(truth, cases)
    observed = Statistics(cases, sites, 1, thresholds)
    statistics: dict[Method, Statistics] = {}
    real_time = _in_real_time(ensembles, cases, sites)
    readings, missing = 0, Counter[Method]()
    members = max(MEMBERS, *(one.store.members for one in grids))
    for block in blocks(len(cases), members * max(len(sites) * (2 * len(grids) + len(baselines)), len(sites.pairs[0]))):
        some = cases[block]
        read = truth.read(some.start)
        cells = {one: grid.read(some) for one, grid in grids.items()}
        drawn: dict[Method, np.ndarray] = {one: one.store.with_points(cells[one], some, sites) for one in grids}
        drawn |= {baseline: baseline.draw(some, sites) for baseline in baselines}
        lacking = {one: np.isfinite(read) & ~np.isfinite(values).all(-1) for one, values in drawn.items()}
        readings += int(np.isfinite(read).sum())
        missing.update({method: int(places.sum()) for method, places in lacking.items()})
        shared = np.where(np.any(list(lacking.values()), axis=0), np.nan, read)
        observed.add(block, shared[..., None], shared)
        for one, grid in grids.items():
            grid.score(cells[one], shared)
        for method, values in drawn.items():
            if method not in statistics:
                statistics[method] = Statistics(cases, sites, values.shape[-1], thresholds)
        _add(statistics, block, drawn, shared)
        _add_real_time(real_time, block, {one: _redrawn(one, drawn[one], some, sites) for one in real_time}, shared)
    return Comparison(
        ensembles, cases, truth, thresholds, statistics, grids, observed, readings, +missing, real_time, cross_validated
    )


def _thresholds(truth: Gauges, cases: Cases) -> np.ndarray:
    """`WET`, and the round amounts that 10% and 1% of the readings reach."""
    intensities = Intensities()
    for block in blocks(len(cases), 8 * len(truth.sites)):
        readings = truth.read(cases.start[block])
        intensities.add(readings[np.isfinite(readings)])
    reached = [_ROUND_AMOUNTS[intensities.quantile(level) >= _ROUND_AMOUNTS] for level in _THRESHOLD_LEVELS]
    return np.unique([WET, *(amounts[-1] for amounts in reached if len(amounts))])
