"""Ensembles with the same cases, and their rivals, scored on exactly the same readings."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from primer_ray.verify.baselines import MEMBERS
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.diagnostics.intensity import WET, Intensities
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.scores import ratio
from primer_ray.verify.statistics import Tally
from primer_ray.verify.study import Entrant, Rival

logger = logging.getLogger(__name__)

Contender = Entrant | Rival


@dataclass(frozen=True, eq=False)
class Contest:
    """Attributes:
    tallies: Of the entrants, their rivals, and any baseline of theirs that holds these cases among others.
    observed: The readings themselves, tallied as an ensemble of one.
    readings: How many there were. One at which any contender has no value is left out for all.
    missing: At how many of them each contender had no value.
    """

    entrants: list[Entrant]
    cases: Cases
    truth: Gauges
    thresholds: np.ndarray
    tallies: dict[Contender, Tally]
    observed: Tally
    readings: int
    missing: Counter[Contender]

    @property
    def name(self) -> str:
        return self.entrants[0].name

    @property
    def rivals(self) -> list[Rival]:
        return [contender for contender in self.tallies if isinstance(contender, Rival)]

    @property
    def ranking(self) -> list[Entrant]:
        return sorted(self.entrants, key=lambda entrant: self.tallies[entrant].mean("crps"))

    @property
    def references(self) -> list[Rival]:
        """The rivals that figures show: each entrant's raw background and its strongest rival."""
        chosen = {rival for one in self.entrants for rival in (one.raw, self.best_rival(one))}
        return [rival for rival in self.rivals if rival in chosen]

    @property
    def featured(self) -> list[Contender]:
        return [*self.entrants, *self.references]

    @property
    def fields(self) -> list[Contender]:
        """The contenders that are whole fields, not values at stations."""
        return [*self.entrants, *(rival for rival in self.rivals if rival.kind == "raw")]

    @property
    def wetness(self) -> np.ndarray:
        """For each case, the mean of the readings that were scored; −1 if none was."""
        return np.nan_to_num(ratio(self.observed.by_case["rain"], self.observed.by_case["n"]), nan=-1)

    def wettest(self, count: int) -> Cases:
        return self.cases[np.sort(np.argsort(-self.wetness, kind="stable")[:count])]

    def baselines(self, entrant: Entrant) -> list[Entrant]:
        return [one for one in self.tallies if isinstance(one, Entrant) and one.name in entrant.baselines]

    def best_rival(self, entrant: Entrant) -> Rival | None:
        return min(entrant.rivals, key=lambda rival: self.tallies[rival].mean("crps"), default=None)


def _thresholds(truth: Gauges, cases: Cases) -> np.ndarray:
    """`WET`, and the round amounts that 10% and 1% of the readings reach."""
    intensities = Intensities()
    for block in blocks(len(cases), 8 * len(truth.sites)):
        readings = truth.read(cases.start[block])
        intensities.add(readings[np.isfinite(readings)])
    rounded = np.outer(10.0 ** np.arange(-1, 4), [1, 2, 5]).ravel()
    reached = [rounded[rounded <= intensities.quantile(level)] for level in (0.9, 0.99)]
    return np.unique([WET, *(amounts[-1] for amounts in reached if len(amounts))])


def _hold(entrants: list[Entrant], guests: list[Entrant], truth: Gauges) -> Contest:
    cases, sites = entrants[0].cases, truth.sites
    rivals = [rival for entrant in entrants for rival in entrant.rivals]
    contenders: list[Contender] = list(dict.fromkeys([*entrants, *guests, *rivals]))
    logger.info("Scoring %s on %d steps", ", ".join(one.name for one in contenders), len(cases))
    thresholds = _thresholds(truth, cases)
    observed = Tally(cases, sites, 1, thresholds)
    tallies: dict[Contender, Tally] = {}
    readings, missing = 0, Counter[Contender]()
    members = max(MEMBERS, *(one.store.members for one in entrants + guests))
    for block in blocks(len(cases), members * max(len(sites) * len(contenders), len(sites.pairs[0]))):
        read = truth.read(cases.start[block])
        drawn = {contender: contender.draw(cases[block], sites) for contender in contenders}
        lacking = {one: np.isfinite(read) & ~np.isfinite(values).all(-1) for one, values in drawn.items()}
        readings += int(np.isfinite(read).sum())
        missing.update({contender: int(places.sum()) for contender, places in lacking.items()})
        shared = np.where(np.any(list(lacking.values()), axis=0), np.nan, read)
        observed.add(block, shared[..., None], shared)
        for contender, values in drawn.items():
            if contender not in tallies:
                tallies[contender] = Tally(cases, sites, values.shape[-1], thresholds)
            tallies[contender].add(block, values, shared)
    return Contest(entrants, cases, truth, thresholds, tallies, observed, readings, +missing)


def hold_contests(entrants: list[Entrant], truth: Gauges) -> list[Contest]:
    """One contest for each set of cases, in the order of the entrants."""
    groups: dict[tuple[bytes, bytes], list[Entrant]] = {}
    for entrant in entrants:
        groups.setdefault((entrant.cases.start.tobytes(), entrant.cases.lead.tobytes()), []).append(entrant)
    contests = []
    for group in groups.values():
        wanted = {name for entrant in group for name in entrant.baselines}
        guests = [one for one in entrants if one.name in wanted and one.cases.include(group[0].cases)]
        contests.append(_hold(group, guests, truth))
    return contests
