"""The content of `scores.json` and `stations.csv`, from finished comparisons."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from primer_ray.data.spreadsheets import as_text
from primer_ray.verify.bootstrap import mean_interval, ratio_interval
from primer_ray.verify.comparison import Comparison
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.report.summary import PAPER_CLIMATE
from primer_ray.verify.scores import SCORES, kge, ratio
from primer_ray.verify.statistics import Statistics
from primer_ray.verify.study import Baseline, StoredEnsemble, Study

FORMAT_VERSION = 1
SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
COMPARED = (*SCORES, "areal_crps", "variogram")  # the scores whose differences get an interval
_EXTREME = 0.999  # the quantile that `p999` is named for
_COLUMNS = "ensemble station lat lon n mae crps delta_mae delta_crps delta_mae_prior delta_crps_prior"


def all_scores(study: Study, comparisons: list[Comparison], climates: list[Climate]) -> dict[str, Any]:
    """The content of `scores.json`, whose keys docs/verification.md lists."""
    scores: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "interval": study.interval,
        "ensembles": {},
        "baselines": {},
        "samples": {},
        "priors": {climate.prior.name: _prior(climate) for climate in climates},
        "notes": study.notes,
    }
    for position, comparison in enumerate(comparisons):
        names = {one: _baseline_name(one, comparison, comparisons[:position]) for one in comparison.baselines}
        scores["samples"][comparison.name] = _sample(comparison, names)
        if comparison.observed.n:
            scores["ensembles"] |= {one.name: _ensemble(comparison, one, names) for one in comparison.ensembles}
            for one, name in names.items():
                scores["baselines"][name] = {"kind": one.kind} | _scores(comparison, comparison.statistics[one])
    return _plain(scores)


def station_table(comparisons: list[Comparison]) -> str:
    """The content of `stations.csv`: one row for each ensemble and test station."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS.split())
    for comparison in comparisons:
        for ensemble in comparison.ensembles:
            writer.writerows(_station_rows(comparison, ensemble))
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


def _difference(comparison: Comparison, ours: Statistics, theirs: Statistics) -> dict[str, Any]:
    """Their scores minus ours, and our CRPS skill against theirs, so that positive is always better."""
    # Forecasts that are valid at the same time meet the same weather, so they are resampled together.
    _, step = np.unique(comparison.cases.start, return_inverse=True)
    found: dict[str, Any] = {}
    for score in COMPARED:
        totals = np.bincount(step, theirs.by_case[score] - ours.by_case[score])
        found[f"delta_{score}"] = theirs.mean(score) - ours.mean(score)
        found[f"delta_{score}_interval"] = mean_interval(totals, np.bincount(step, ours.counts(score)))
    scored = np.bincount(step, ours.counts("crps")) > 0
    interval = ratio_interval(*(np.bincount(step, one.by_case["crps"])[scored] for one in (ours, theirs)))
    return found | {
        "crps_skill": 1 - ratio(ours.mean("crps"), theirs.mean("crps")),
        "crps_skill_interval": interval and (1 - interval[1], 1 - interval[0]),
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
    return (
        _scores(comparison, ours, raw)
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


def _station_rows(comparison: Comparison, ensemble: StoredEnsemble) -> Iterator[list[Any]]:
    ours, sites = comparison.statistics[ensemble], comparison.truth.sites
    columns = [sites.lat, sites.lon, ours.by_site["n"].astype(int), ours.at_sites("mae"), ours.at_sites("crps")]
    for other in (ensemble.raw, next(iter(comparison.references(ensemble)), None)):
        for score in ("mae", "crps"):
            theirs = comparison.statistics[other].at_sites(score) if other else np.nan
            columns.append(theirs - ours.at_sites(score))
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
