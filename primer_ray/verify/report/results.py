"""The content of `scores.json` and `stations.csv`, from finished comparisons."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from primer_ray.data.spreadsheets import as_text
from primer_ray.verify.bootstrap import Sums, mean_interval, ratio_interval
from primer_ray.verify.comparison import Comparison
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.fields.comparison import FieldComparison
from primer_ray.verify.report.summary import PAPER_CLIMATE
from primer_ray.verify.scores import SCORES, kge, ratio
from primer_ray.verify.statistics import REAL_TIME_SCORES, Statistics, Totals
from primer_ray.verify.study import Baseline, Folds, StoredEnsemble, Study

FORMAT_VERSION = 1
SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
COMPARED = (*SCORES, "areal_crps", "variogram")  # the scores whose differences get an interval
_EXTREME = 0.999  # the quantile that `p999` is named for
_COLUMNS = "ensemble station lat lon n mae crps delta_mae delta_crps delta_mae_prior delta_crps_prior"


def all_scores(
    study: Study, comparisons: list[Comparison], climates: list[Climate], fields: Sequence[FieldComparison] = ()
) -> dict[str, Any]:
    """The content of `scores.json`, whose keys docs/verification.md lists."""
    scores: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "interval": study.interval,
        "ensembles": {},
        "baselines": {},
        "samples": {},
        "priors": {climate.prior.name: _prior(climate) for climate in climates},
        "fields": [one.scores() for one in fields],
        "notes": study.notes,
    }
    if study.folds:
        scores["folds"] = study.folds.roles
    for position, comparison in enumerate(comparisons):
        names = {one: _baseline_name(one, comparison, comparisons[:position]) for one in comparison.baselines}
        scores["samples"][comparison.name] = _sample(comparison, names)
        if comparison.observed.n:
            scores["ensembles"] |= {one.name: _ensemble(comparison, one, names) for one in comparison.ensembles}
            for one, name in names.items():
                scores["baselines"][name] = {"kind": one.kind} | _scores(comparison, comparison.statistics[one])
    return _plain(scores)


def station_table(comparisons: list[Comparison], folds: Folds | None = None) -> str:
    """The content of `stations.csv`: one row for each ensemble and test station."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS.split() + ["fold"] * bool(folds))
    for comparison in comparisons:
        for ensemble in comparison.ensembles:
            writer.writerows(_station_rows(comparison, ensemble, folds))
    return text.getvalue()


def seasons(comparison: Comparison) -> dict[str, np.ndarray]:
    """Which cases fall in each season that has readings."""
    season = (comparison.cases.start.astype("datetime64[M]").astype(int) + 1) % 12 // 3
    scored = comparison.observed.by_case["n"] > 0
    return {name: season == number for number, name in enumerate(SEASONS) if scored[season == number].any()}


def by_lead(comparison: Comparison, ours: Statistics, raw: Statistics | None = None) -> dict[str, Any]:
    """A forecast's scores at each lead time."""
    hours = comparison.cases.lead_hours
    leads = [hours == lead for lead in np.unique(hours)]

    def each(one: Statistics, score: str) -> np.ndarray:
        return np.array([one.mean(score, lead) for lead in leads])

    return {
        "lead_hours": np.unique(hours),
        "n": [int(ours.by_case["n"][lead].sum()) for lead in leads],
        "crps": each(ours, "crps"),
        "mae": each(ours, "mae"),
        "spread_skill": np.sqrt(ratio(each(ours, "expected_error"), each(ours, "squared_error"))),
    } | ({"raw_crps": each(raw, "crps")} if raw else {})


def skill_by_lead(comparison: Comparison, ours: Statistics) -> dict[str, Any]:
    """A forecast's CRPS skill against climatology at each lead time, and from which on it has none.

    It has skill where the interval lies above zero, or, with too few starts for an interval, where the estimate does.
    Compare the forecast skill horizon of Buizza and Leutbecher (2015), Q. J. R. Meteorol. Soc. 141.
    """
    if (climatology := comparison.climatology()) is None:
        return {}
    theirs, hours = comparison.statistics[climatology], comparison.cases.lead_hours
    leads, skills, intervals = np.unique(hours), [], []
    for number, lead in enumerate(leads):
        by_station = ours.crps_by_lead[number], theirs.crps_by_lead[number]
        skill, interval = _skill(comparison, ours, theirs, hours == lead, by_station)
        skills.append(skill)
        intervals.append(interval)
    skilful = np.array([(one[0] if one else skill) > 0 for skill, one in zip(skills, intervals, strict=True)])
    beyond = leads[np.isfinite(skills) & (leads > leads[skilful].max(initial=-np.inf))]
    return {
        "climatology_skill": skills,
        "climatology_skill_interval": intervals,
        "no_skill_from_hours": beyond[0] if len(beyond) else None,
    }


def _scores(comparison: Comparison, ours: Statistics, raw: Statistics | None = None) -> dict[str, Any]:
    """What is said of every method, whether ensemble or baseline."""
    observed = comparison.observed
    frequency = observed.reliability[:, 1].sum(-1) / ours.n
    scores = {
        "sample": comparison.name,
        "members": ours.members,
        "n": ours.n,
        **{score: ours.mean(score) for score in COMPARED},
        "rmse": np.sqrt(ours.mean("squared_error")),
        "bias": ratio(ours.moments[1], ours.moments[2]),
        "spread_skill": np.sqrt(ratio(ours.mean("expected_error"), ours.mean("squared_error"))),
        "spread_skill_5_steps": ours.persistence.spread_skill_of_sums(),
        "kge": kge(ours.moments),
        "wet_share": ours.intensities.wet_share(),
        "wet_share_gauges": observed.intensities.wet_share(),
        "p999": ours.intensities.quantile(_EXTREME),
        "p999_gauges": observed.intensities.quantile(_EXTREME),
        "brier": {
            "thresholds": comparison.thresholds,
            "score": ours.brier / ours.n,
            "skill": 1 - ratio(ours.brier / ours.n, frequency * (1 - frequency)),
        },
        "crps_by_season": {name: ours.mean("crps", chosen) for name, chosen in seasons(comparison).items()},
    }
    return scores | ({"by_lead": by_lead(comparison, ours, raw)} if comparison.cases.is_forecast else {})


def _by_step(comparison: Comparison, values: np.ndarray) -> np.ndarray:
    """Sums of the cases' values. Forecasts that are valid at the same time meet the same weather, so count as one."""
    return np.bincount(np.unique(comparison.cases.start, return_inverse=True)[1], values)


def _skill(
    comparison: Comparison, ours: Totals, theirs: Totals, chosen: np.ndarray, by_station: Sums
) -> tuple[float, tuple[float, float] | None]:
    """Our CRPS skill against theirs in the chosen cases, and its interval. `by_station` are the CRPS's sums there."""
    scored = _by_step(comparison, ours.by_case["n"] * chosen) > 0
    above, below = (_by_step(comparison, one.by_case["crps"] * chosen)[scored] for one in (ours, theirs))
    interval = ratio_interval(above, below, by_station if comparison.cross_validated else None)
    return float(1 - ratio(above.sum(), below.sum())), interval and (1 - interval[1], 1 - interval[0])


def _gains(comparison: Comparison, ours: Totals, theirs: Totals, names: tuple[str, ...]) -> dict[str, Any]:
    """Their scores minus ours, and our CRPS skill against theirs, so that positive is always better."""
    found: dict[str, Any] = {}
    for score in names:
        totals = _by_step(comparison, theirs.by_case[score] - ours.by_case[score])
        by_station = None
        if comparison.cross_validated and score in ours.by_site:
            by_station = theirs.by_site[score] - ours.by_site[score], ours.by_site["n"]
        found[f"delta_{score}"] = theirs.mean(score) - ours.mean(score)
        found[f"delta_{score}_interval"] = mean_interval(totals, _by_step(comparison, ours.counts(score)), by_station)
    every = np.ones(len(comparison.cases), bool)
    skill, interval = _skill(comparison, ours, theirs, every, (ours.by_site["crps"], theirs.by_site["crps"]))
    return found | {"crps_skill": skill, "crps_skill_interval": interval}


def _real_time(comparison: Comparison, ensemble: StoredEnsemble, names: dict[Baseline, str]) -> dict[str, Any]:
    """An ensemble and its baselines, all without the next step's background."""
    totals, ours = comparison.real_time, comparison.real_time[ensemble]

    def means(one: Totals) -> dict[str, float]:
        return {score: one.mean(score) for score in REAL_TIME_SCORES}

    rivals = {
        names[one]: means(totals[one]) | _gains(comparison, ours, totals[one], REAL_TIME_SCORES)
        for one in ensemble.baselines
    }
    return {"n": ours.n, **means(ours), "rivals": rivals}


def _difference(comparison: Comparison, ours: Statistics, theirs: Statistics) -> dict[str, Any]:
    return _gains(comparison, ours, theirs, COMPARED) | {
        "stations_worse": (ours.by_site["crps"] > theirs.by_site["crps"]).sum(),
        "seasons_worse": [
            name for name, cases in seasons(comparison).items() if ours.mean("crps", cases) > theirs.mean("crps", cases)
        ],
    }


def _baseline_name(baseline: Baseline, comparison: Comparison, earlier: list[Comparison]) -> str:
    """A baseline that was scored in an earlier comparison too is told apart by the events of this one."""
    if not any(baseline in other.statistics for other in earlier):
        return baseline.name
    events = f"events of {comparison.name})"
    return f"{baseline.name} ({events}" if baseline.name == baseline.kind else f"{baseline.name[:-1]}, {events}"


def _ensemble(comparison: Comparison, ensemble: StoredEnsemble, names: dict[Baseline, str]) -> dict[str, Any]:
    statistics, grid = comparison.statistics, comparison.grids[ensemble]
    ours, raw = statistics[ensemble], statistics[ensemble.raw] if ensemble.raw else None
    others = [one for one in comparison.grids if one is not ensemble]
    at_points = (ensemble.store.points(comparison.truth.sites) >= 0) & (ours.by_site["n"] > 0)
    at_points &= ensemble.about.get("method") != "sdedit"  # whose points, in a cross-validation, are its cells
    scores = _scores(comparison, ours, raw)
    if comparison.cases.is_forecast:
        scores["by_lead"] |= skill_by_lead(comparison, ours)
    if ensemble in comparison.real_time and comparison.real_time[ensemble].n:
        scores["real_time"] = _real_time(comparison, ensemble, names)
    return (
        scores
        | {"crps_cells": grid.crps, "stations_at_points": at_points.sum()}
        | {f"delta_{score}": raw.mean(score) - ours.mean(score) if raw else None for score in ("mae", "crps")}
        | ensemble.about
        | {
            # The first release's words for baselines and for reference ensembles are part of the format.
            "rivals": {names[one]: _difference(comparison, ours, statistics[one]) for one in ensemble.baselines},
            "versus": {one.name: _difference(comparison, ours, statistics[one]) for one in others},
            "baseline_priors": [one.name for one in comparison.references(ensemble)],
        }
    )


def _sample(comparison: Comparison, names: dict[Baseline, str]) -> dict[str, Any]:
    return {
        "ensembles": [ensemble.name for ensemble in comparison.ensembles],
        "steps": len(comparison.cases),
        "first": str(comparison.cases.start.min()),
        "last": str(comparison.cases.start.max()),
        "stations": np.count_nonzero(comparison.observed.by_site["n"]),
        "readings": comparison.readings,
        "n": comparison.observed.n,
        "heavy_rain": comparison.thresholds[-1],
        "missing": {names[one] if isinstance(one, Baseline) else one.name: n for one, n in comparison.missing.items()},
        "chosen_by_rain": any(ensemble.chosen_by_rain for ensemble in comparison.ensembles),
    }


def _prior(climate: Climate) -> dict[str, Any]:
    return {
        "source": climate.prior.source,
        "source_steps": climate.sizes[0],
        "draws": climate.sizes[1],
        "correlations": climate.correlations(),
        "paper_correlations": PAPER_CLIMATE,
    }


def _station_rows(comparison: Comparison, ensemble: StoredEnsemble, folds: Folds | None) -> Iterator[list[Any]]:
    ours, sites = comparison.statistics[ensemble], comparison.truth.sites
    columns = [sites.lat, sites.lon, ours.by_site["n"].astype(int), ours.at_sites("mae"), ours.at_sites("crps")]
    for other in (ensemble.raw, next(iter(comparison.references(ensemble)), None)):
        for score in ("mae", "crps"):
            theirs = comparison.statistics[other].at_sites(score) if other else np.nan
            columns.append(theirs - ours.at_sites(score))
    columns += [folds.of_station] if folds else []
    for name, *numbers in zip(sites.names, *columns, strict=True):
        yield [as_text(ensemble.name), as_text(name), *_plain(numbers)]


def _plain(content: Any) -> Any:
    """The same in JSON's types, with None for a number that is undefined."""
    if isinstance(content, dict):
        return {key: _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple) or np.ndim(content):
        return [_plain(value) for value in content]
    value = content.item() if isinstance(content, np.generic | np.ndarray) else content
    return None if isinstance(value, float) and not np.isfinite(value) else value
