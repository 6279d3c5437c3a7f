"""The content of `scores.json` and `stations.csv`, from finished comparisons."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from primer_ray.verify.bootstrap import mean_interval
from primer_ray.verify.comparison import Comparison
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.report.summary import PAPER_CLIMATE
from primer_ray.verify.scores import kge, ratio
from primer_ray.verify.statistics import Statistics
from primer_ray.verify.study import Baseline, StoredEnsemble, Study

FORMAT_VERSION = 1
SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
_COLUMNS = "ensemble station lat lon n mae crps delta_mae delta_crps delta_mae_prior delta_crps_prior"


def plain(content: Any) -> Any:
    """The same in JSON's types, with None for a number that is undefined."""
    if isinstance(content, dict):
        return {key: plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple) or np.ndim(content):
        return [plain(value) for value in content]
    value = content.item() if isinstance(content, np.generic | np.ndarray) else content
    return None if isinstance(value, float) and not np.isfinite(value) else value


def seasons(comparison: Comparison) -> dict[str, np.ndarray]:
    """Which cases fall in each season that has readings."""
    season = (comparison.cases.start.astype("datetime64[M]").astype(int) + 1) % 12 // 3
    scored = comparison.observed.by_case["n"] > 0
    return {name: season == number for number, name in enumerate(SEASONS) if scored[season == number].any()}


def by_lead(comparison: Comparison, sums: Statistics, raw: Statistics | None = None) -> dict[str, Any]:
    hours = comparison.cases.lead_hours
    leads = [hours == lead for lead in np.unique(hours)]

    def each(one: Statistics, score: str) -> np.ndarray:
        return np.array([one.mean(score, lead) for lead in leads])

    return {
        "lead_hours": np.unique(hours),
        "n": [int(sums.by_case["n"][lead].sum()) for lead in leads],
        "crps": each(sums, "crps"),
        "mae": each(sums, "mae"),
        "spread_skill": np.sqrt(ratio(each(sums, "expected_error"), each(sums, "squared_error"))),
    } | ({"raw_crps": each(raw, "crps")} if raw else {})


def _scores(comparison: Comparison, sums: Statistics, raw: Statistics | None = None) -> dict[str, Any]:
    frequency = comparison.observed.reliability[:, 1].sum(-1) / sums.n
    scores = {
        "sample": comparison.name,
        "members": sums.members,
        "n": sums.n,
        "mae": sums.mean("mae"),
        "rmse": np.sqrt(sums.mean("squared_error")),
        "crps": sums.mean("crps"),
        "bias": ratio(sums.moments[1], sums.moments[2]),
        "spread_skill": np.sqrt(ratio(sums.mean("expected_error"), sums.mean("squared_error"))),
        "spread_skill_5_steps": sums.persistence.spread_skill_of_sums(),
        "kge": kge(sums.moments),
        "areal_crps": sums.mean("areal_crps"),
        "variogram": sums.mean("variogram"),
        "wet_share": sums.intensities.wet_share(),
        "wet_share_gauges": comparison.observed.intensities.wet_share(),
        "p999": sums.intensities.quantile(0.999),
        "p999_gauges": comparison.observed.intensities.quantile(0.999),
        "brier": {
            "thresholds": comparison.thresholds,
            "score": sums.brier / sums.n,
            "skill": 1 - ratio(sums.brier / sums.n, frequency * (1 - frequency)),
        },
        "crps_by_season": {name: sums.mean("crps", chosen) for name, chosen in seasons(comparison).items()},
    }
    return scores | ({"by_lead": by_lead(comparison, sums, raw)} if comparison.cases.is_forecast else {})


def _difference(comparison: Comparison, ours: Statistics, theirs: Statistics) -> dict[str, Any]:
    """Their scores minus ours, so that positive is better."""
    # Forecasts that are valid at the same time meet the same weather, so they are resampled together.
    _, step = np.unique(comparison.cases.start, return_inverse=True)
    difference: dict[str, Any] = {}
    for score in ("crps", "mae", "areal_crps", "variogram"):
        totals = np.bincount(step, theirs.by_case[score] - ours.by_case[score])
        difference[f"delta_{score}"] = theirs.mean(score) - ours.mean(score)
        difference[f"delta_{score}_interval"] = mean_interval(totals, np.bincount(step, ours.counts(score)))
    worse = [
        name for name, chosen in seasons(comparison).items() if ours.mean("crps", chosen) > theirs.mean("crps", chosen)
    ]
    return difference | {
        "stations_worse": (ours.by_site["crps"] > theirs.by_site["crps"]).sum(),
        "seasons_worse": worse,
    }


def _baseline_name(baseline: Baseline, comparison: Comparison, comparisons: list[Comparison]) -> str:
    """A baseline that took part in an earlier comparison is told apart by the events of this one."""
    if not any(baseline in earlier.statistics for earlier in comparisons[: comparisons.index(comparison)]):
        return baseline.name
    events = f"events of {comparison.name})"
    return f"{baseline.name} ({events}" if baseline.name == baseline.kind else f"{baseline.name[:-1]}, {events}"


def _entry(comparison: Comparison, ensemble: StoredEnsemble, names: dict[Baseline, str]) -> dict[str, Any]:
    ours = comparison.statistics[ensemble]
    raw = comparison.statistics[ensemble.raw] if ensemble.raw else None
    others = [one for one in comparison.statistics if isinstance(one, StoredEnsemble) and one is not ensemble]
    return (
        _scores(comparison, ours, raw)
        | {f"delta_{score}": raw.mean(score) - ours.mean(score) if raw else None for score in ("mae", "crps")}
        | ensemble.about
        | {
            "rivals": {
                names[one]: _difference(comparison, ours, comparison.statistics[one]) for one in ensemble.baselines
            },
            "versus": {one.name: _difference(comparison, ours, comparison.statistics[one]) for one in others},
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


def all_scores(study: Study, comparisons: list[Comparison], climates: list[Climate]) -> dict[str, Any]:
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
    for comparison in comparisons:
        names = {baseline: _baseline_name(baseline, comparison, comparisons) for baseline in comparison.baselines}
        scores["samples"][comparison.name] = _sample(comparison, names)
        if comparison.observed.n:
            scores["ensembles"] |= {one.name: _entry(comparison, one, names) for one in comparison.ensembles}
            for baseline, name in names.items():
                scores["baselines"][name] = {"kind": baseline.kind} | _scores(
                    comparison, comparison.statistics[baseline]
                )
    return plain(scores)


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs; after an apostrophe it is text."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _station_rows(comparison: Comparison, ensemble: StoredEnsemble) -> Iterator[list[Any]]:
    ours, sites = comparison.statistics[ensemble], comparison.truth.sites
    columns = [ours.at_sites("mae"), ours.at_sites("crps")]
    for other in (ensemble.raw, next(iter(comparison.references(ensemble)), None)):
        for score in ("mae", "crps"):
            theirs = comparison.statistics[other].at_sites(score) if other else np.nan
            columns.append(theirs - ours.at_sites(score))
    for site, name in enumerate(sites.names):
        numbers = (
            sites.lat[site],
            sites.lon[site],
            int(ours.by_site["n"][site]),
            *(one[site] for one in columns),
        )
        yield [as_text(ensemble.name), as_text(name), *plain(numbers)]


def station_table(comparisons: list[Comparison]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS.split())
    for comparison in comparisons:
        for ensemble in comparison.ensembles:
            writer.writerows(_station_rows(comparison, ensemble))
    return text.getvalue()
