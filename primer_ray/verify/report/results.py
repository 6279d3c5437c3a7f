"""The content of `scores.json` and `stations.csv`, from finished contests."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from primer_ray.verify.bootstrap import mean_interval
from primer_ray.verify.comparison import Contest
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.report.summary import PAPER_CLIMATE
from primer_ray.verify.scores import kge, ratio
from primer_ray.verify.statistics import Tally
from primer_ray.verify.study import Entrant, Rival, Study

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


def seasons(contest: Contest) -> dict[str, np.ndarray]:
    """Which cases fall in each season that has readings."""
    season = (contest.cases.start.astype("datetime64[M]").astype(int) + 1) % 12 // 3
    scored = contest.observed.by_case["n"] > 0
    return {name: season == number for number, name in enumerate(SEASONS) if scored[season == number].any()}


def by_lead(contest: Contest, tally: Tally, raw: Tally | None = None) -> dict[str, Any]:
    hours = contest.cases.lead_hours
    leads = [hours == lead for lead in np.unique(hours)]

    def each(one: Tally, score: str) -> np.ndarray:
        return np.array([one.mean(score, lead) for lead in leads])

    return {
        "lead_hours": np.unique(hours),
        "n": [int(tally.by_case["n"][lead].sum()) for lead in leads],
        "crps": each(tally, "crps"),
        "mae": each(tally, "mae"),
        "spread_skill": np.sqrt(ratio(each(tally, "expected_error"), each(tally, "squared_error"))),
    } | ({"raw_crps": each(raw, "crps")} if raw else {})


def _scores(contest: Contest, tally: Tally, raw: Tally | None = None) -> dict[str, Any]:
    frequency = contest.observed.reliability[:, 1].sum(-1) / tally.n
    scores = {
        "sample": contest.name,
        "members": tally.members,
        "n": tally.n,
        "mae": tally.mean("mae"),
        "rmse": np.sqrt(tally.mean("squared_error")),
        "crps": tally.mean("crps"),
        "bias": ratio(tally.moments[1], tally.moments[2]),
        "spread_skill": np.sqrt(ratio(tally.mean("expected_error"), tally.mean("squared_error"))),
        "spread_skill_5_steps": tally.persistence.spread_skill_of_sums(),
        "kge": kge(tally.moments),
        "areal_crps": tally.mean("areal_crps"),
        "variogram": tally.mean("variogram"),
        "wet_share": tally.intensities.wet_share(),
        "wet_share_gauges": contest.observed.intensities.wet_share(),
        "p999": tally.intensities.quantile(0.999),
        "p999_gauges": contest.observed.intensities.quantile(0.999),
        "brier": {
            "thresholds": contest.thresholds,
            "score": tally.brier / tally.n,
            "skill": 1 - ratio(tally.brier / tally.n, frequency * (1 - frequency)),
        },
        "crps_by_season": {name: tally.mean("crps", chosen) for name, chosen in seasons(contest).items()},
    }
    return scores | ({"by_lead": by_lead(contest, tally, raw)} if contest.cases.is_forecast else {})


def _comparison(contest: Contest, ours: Tally, theirs: Tally) -> dict[str, Any]:
    """Their scores minus ours, so that positive is better."""
    # Forecasts that are valid at the same time meet the same weather, so they are resampled together.
    _, step = np.unique(contest.cases.start, return_inverse=True)
    comparison: dict[str, Any] = {}
    for score in ("crps", "mae", "areal_crps", "variogram"):
        totals = np.bincount(step, theirs.by_case[score] - ours.by_case[score])
        comparison[f"delta_{score}"] = theirs.mean(score) - ours.mean(score)
        comparison[f"delta_{score}_interval"] = mean_interval(totals, np.bincount(step, ours.counts(score)))
    worse = [
        name for name, chosen in seasons(contest).items() if ours.mean("crps", chosen) > theirs.mean("crps", chosen)
    ]
    return comparison | {
        "stations_worse": (ours.by_site["crps"] > theirs.by_site["crps"]).sum(),
        "seasons_worse": worse,
    }


def _rival_name(rival: Rival, contest: Contest, contests: list[Contest]) -> str:
    """A rival that took part in an earlier contest is told apart by the events of this one."""
    if not any(rival in earlier.tallies for earlier in contests[: contests.index(contest)]):
        return rival.name
    events = f"events of {contest.name})"
    return f"{rival.name} ({events}" if rival.name == rival.kind else f"{rival.name[:-1]}, {events}"


def _entry(contest: Contest, entrant: Entrant, names: dict[Rival, str]) -> dict[str, Any]:
    ours = contest.tallies[entrant]
    raw = contest.tallies[entrant.raw] if entrant.raw else None
    others = [one for one in contest.tallies if isinstance(one, Entrant) and one is not entrant]
    return (
        _scores(contest, ours, raw)
        | {f"delta_{score}": raw.mean(score) - ours.mean(score) if raw else None for score in ("mae", "crps")}
        | entrant.about
        | {
            "rivals": {names[one]: _comparison(contest, ours, contest.tallies[one]) for one in entrant.rivals},
            "versus": {one.name: _comparison(contest, ours, contest.tallies[one]) for one in others},
            "baseline_priors": [one.name for one in contest.baselines(entrant)],
        }
    )


def _sample(contest: Contest, names: dict[Rival, str]) -> dict[str, Any]:
    return {
        "ensembles": [entrant.name for entrant in contest.entrants],
        "steps": len(contest.cases),
        "first": str(contest.cases.start.min()),
        "last": str(contest.cases.start.max()),
        "stations": np.count_nonzero(contest.observed.by_site["n"]),
        "readings": contest.readings,
        "n": contest.observed.n,
        "missing": {names[one] if isinstance(one, Rival) else one.name: n for one, n in contest.missing.items()},
        "chosen_by_rain": any(entrant.chosen_by_rain for entrant in contest.entrants),
    }


def _prior(climate: Climate) -> dict[str, Any]:
    return {
        "source": climate.prior.source,
        "source_steps": climate.sizes[0],
        "draws": climate.sizes[1],
        "correlations": climate.correlations(),
        "paper_correlations": PAPER_CLIMATE,
    }


def all_scores(study: Study, contests: list[Contest], climates: list[Climate]) -> dict[str, Any]:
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
    for contest in contests:
        names = {rival: _rival_name(rival, contest, contests) for rival in contest.rivals}
        scores["samples"][contest.name] = _sample(contest, names)
        if contest.observed.n:
            scores["ensembles"] |= {one.name: _entry(contest, one, names) for one in contest.entrants}
            for rival, name in names.items():
                scores["baselines"][name] = {"kind": rival.kind} | _scores(contest, contest.tallies[rival])
    return plain(scores)


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs; after an apostrophe it is text."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _station_rows(contest: Contest, entrant: Entrant) -> Iterator[list[Any]]:
    ours, sites = contest.tallies[entrant], contest.truth.sites
    columns = [ours.at_sites("mae"), ours.at_sites("crps")]
    for other in (entrant.raw, next(iter(contest.baselines(entrant)), None)):
        for score in ("mae", "crps"):
            theirs = contest.tallies[other].at_sites(score) if other else np.nan
            columns.append(theirs - ours.at_sites(score))
    for site, name in enumerate(sites.names):
        numbers = (
            sites.lat[site],
            sites.lon[site],
            int(ours.by_site["n"][site]),
            *(one[site] for one in columns),
        )
        yield [as_text(entrant.name), as_text(name), *plain(numbers)]


def station_table(contests: list[Contest]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS.split())
    for contest in contests:
        for entrant in contest.entrants:
            writer.writerows(_station_rows(contest, entrant))
    return text.getvalue()
