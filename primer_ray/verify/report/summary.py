"""The answer in plain words, from the content of `scores.json` alone.

It also reads the `scores.json` of earlier releases, which lacks some keys.
"""

from collections.abc import Iterator
from typing import Any

from primer_ray.verify.fields import summary as fields

Scores = dict[str, Any]

# Pattern correlations that the PRIMER paper (Sun et al. 2025, arXiv 2506.11698) reports for its IMERG prior.
PAPER_CLIMATE = {"mean": 0.85, "deviation": 0.75}
SIMULATED = "The data are simulated: these scores say nothing of real rain."
_ACCEPTABLE = (0.85, 1.15)  # beyond these, the spread-skill ratio or the bias would mislead a user
_NO_ERROR = 1e-9  # mm
_EVIDENCE = ("background", "gauges", "stations")


def summary_lines(scores: Scores) -> list[str]:
    """How each ensemble fares against the baselines that have its evidence; then the details and the caveats."""
    return ([SIMULATED] if scores["simulated"] else []) + headlines(scores) + remarks(scores)


def headlines(scores: Scores) -> list[str]:
    """One sentence for each ensemble: its margin over its strongest baseline, and how sure that is."""
    lines = []
    for name, ours in scores["ensembles"].items():
        if baselines := _strongest_first(ours):
            other = f"{baselines[0]}, the strongest baseline with the same evidence"
            lines.append(f"{name}: {_margin(ours, ours['rivals'][baselines[0]], other)}.")
        elif peers := _peers(name, scores):
            lines.append(f"{name}: {_margin(ours, ours['versus'][peers[0]], f'{peers[0]}, the best of the others')}.")
        else:
            lines.append(f"{name}: CRPS {number(ours['crps'])} mm, with nothing to compare it with.")
    return lines


def remarks(scores: Scores) -> list[str]:
    """Where each ensemble is weak, what was left out, and how like its source each prior is."""
    lines = []
    for name, ours in scores["ensembles"].items():
        lines += [f"{name}: {sentence}" for sentence in (*_horizon(ours), *_in_real_time(ours))]
    lines += [f"{name}: {' '.join(_details(name, scores))}" for name in scores["ensembles"]]
    lines += [line for entry in scores.get("fields", ()) for line in fields.sentences(entry)]
    lines += dict.fromkeys(map(fields.caveat, scores.get("fields", ())))
    lines += [caveat for sample in scores["samples"].values() for caveat in _caveats(sample)]
    return lines + [_climate(name, prior) for name, prior in scores["priors"].items()] + scores["notes"]


def ranked(scores: Scores, sample: str) -> list[tuple[str, Scores]]:
    """The ensembles and baselines that share a sample, best first."""
    entries = [*scores["ensembles"].items(), *scores["baselines"].items()]
    return sorted((entry for entry in entries if entry[1]["sample"] == sample), key=lambda entry: entry[1]["crps"])


def score_rows(scores: Scores) -> list[list[str]]:
    """A small table, header first: each sample's ensembles and baselines, best first."""
    rows = [["method", "kind", "readings", "CRPS", "MAE of mean", "of median", "bias", "spread-skill"]]
    for sample in scores["samples"]:
        for name, one in ranked(scores, sample):
            errors = [number(one.get(score)) for score in ("crps", "mae", "mae_median")]
            ratios = number(one["bias"], 2), number(one["spread_skill"] if one["members"] > 1 else None, 2)
            rows.append([name, "baseline" if "kind" in one else "ensemble", f"{one['n']:,}", *errors, *ratios])
    return rows


def number(value: float | None, digits: int = 3) -> str:
    """Fixed decimals, with more for a value so small that they would hide it."""
    if value is None:
        return "-"
    return f"{value:z.{digits}f}" if digits < 3 or not 0 < abs(value) < 0.1 else f"{value:z.{digits + 1}f}"


def verdict(interval: list[float] | None) -> str:
    """`better` or `worse` where the interval of a gain excludes zero, and otherwise `unclear`."""
    if interval is None or interval[0] <= 0 <= interval[1]:
        return "unclear"
    return "better" if interval[0] > 0 else "worse"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _strongest_first(ours: Scores) -> list[str]:
    """The names of an ensemble's baselines."""
    return sorted(ours["rivals"], key=lambda name: ours["rivals"][name]["delta_crps"])


def _alike(ours: Scores, theirs: Scores, *keys: str) -> bool:
    return all(ours.get(key) == theirs.get(key) for key in keys)


def _peers(name: str, scores: Scores) -> list[str]:
    """The other ensembles with the same evidence that were scored on the same readings, best first."""
    ensembles, versus = scores["ensembles"], scores["ensembles"][name]["versus"]
    alike = [other for other in versus if _alike(ensembles[name], ensembles.get(other, {}), *_EVIDENCE)]
    return sorted(alike, key=lambda other: versus[other]["delta_crps"])


def _margin(ours: Scores, difference: Scores, other: str) -> str:
    """`beats forest, by 3.0% (CRPS 2.338 against 2.410 mm; 95% interval 1.2% to 4.9%)`."""
    delta = difference["delta_crps"]
    theirs = ours["crps"] + delta
    if delta == 0:
        return f"ties with {other}"
    outcome = f"{'beats' if delta > 0 else 'loses to'} {other}"
    if theirs < _NO_ERROR:
        return f"{outcome}, which has no error"
    interval = difference.get("crps_skill_interval", difference["delta_crps_interval"])
    sureness = "too few steps to say how sure that is"
    if interval:
        edges = sorted(edge if delta > 0 else -edge for edge in interval)
        low, high = (f"{edge:.1%}" if "crps_skill" in difference else f"{number(edge)} mm" for edge in edges)
        sureness = f"95% interval {low} to {high}{', so this may be chance' if verdict(interval) == 'unclear' else ''}"
    return (
        f"{outcome}, by {abs(delta) / theirs:.1%} (CRPS {number(ours['crps'])} against {number(theirs)} mm; {sureness})"
    )


def lead_name(hours: float) -> str:
    """`day 3` for the step that ends 72 hours after a forecast's start; `30 h` where that is not whole days."""
    return f"{hours:g} h" if hours % 24 else f"day {hours / 24:g}"


def _horizon(ours: Scores) -> Iterator[str]:
    """How far ahead a forecast beats climatology."""
    leads = ours.get("by_lead", {})
    columns = (leads.get(key, ()) for key in ("lead_hours", "climatology_skill", "climatology_skill_interval"))
    scored = [(hours, skill, interval) for hours, skill, interval in zip(*columns, strict=False) if skill is not None]
    if not scored:
        return
    none_from = leads["no_skill_from_hours"]
    before = [one for one in scored if none_from is None or one[0] < none_from]
    told = before or scored
    ends = " and ".join(dict.fromkeys(f"{one[1]:.1%} at {lead_name(one[0])}" for one in (told[0], told[-1])))
    sure = all(interval for *_, interval in scored)
    doubtful = [lead_name(hours) for hours, skill, interval in before if (interval[0] if interval else skill) <= 0]
    gaps = f", though not clear at {_listed(doubtful)}" if doubtful else ""
    if none_from is None:
        end = "That is its longest lead time that was scored."
    elif not before and any(skill > 0 for _, skill, _ in scored):
        end = "At every lead time its gain, if any, may be chance: a longer test period would tell."
    else:
        end = f"From {lead_name(none_from)} on it has none{' that stands out from chance' if sure else ''}."
    unsure = "" if sure else " There are too few starts to say how sure that is."
    yield f"its CRPS skill against climatology is {ends}{gaps}. {end}{unsure}"


def _in_real_time(ours: Scores) -> Iterator[str]:
    if not (early := ours.get("real_time")):
        return
    opening = "in real time, without the next step's background,"
    if baselines := _strongest_first(early):
        yield f"{opening} it {_margin(early, early['rivals'][baselines[0]], baselines[0])}."
    else:
        yield f"{opening} its CRPS is {number(early['crps'])} mm."


def _details(name: str, scores: Scores) -> Iterator[str]:
    ours = scores["ensembles"][name]
    stations = scores["samples"][ours["sample"]]["stations"]
    where = f"stations, each withheld in one of {len(scores['folds'])} folds" if "folds" in scores else "test stations"
    yield f"scored on {ours['n']:,} readings at {stations:,} {where}."
    if (points := ours.get("stations_at_points")) and ours["crps_cells"] is not None:
        which = "their exact positions" if points == stations else f"the exact positions of {points:,} of them"
        yield f"It is read at {which}; read from its cells, its CRPS is {number(ours['crps_cells'])} mm."
    if ours["rivals"]:
        yield from _against_baselines(ours, scores["baselines"], stations)
    for reference in ours["baseline_priors"]:
        # With another method or other gauges as well, the gap would not be the prior's doing.
        if ours["rivals"] and _alike(ours, scores["ensembles"].get(reference, {}), "method", *_EVIDENCE):
            yield f"It {_margin(ours, ours['versus'][reference], f'its reference ensemble, {reference}')}."
    yield from _faults(ours)


def _against_baselines(ours: Scores, baselines: Scores, stations: int) -> Iterator[str]:
    differences, (strongest, *others) = ours["rivals"], _strongest_first(ours)
    if ahead := [name for name in others if differences[name]["delta_crps"] < 0]:
        yield f"Besides {strongest}, it loses to {_listed(ahead)}."
    for name in others:
        if baselines[name]["kind"] == "raw" and (gain := differences[name]["delta_crps"]) > 0:
            yield f"It is {gain / baselines[name]['crps']:.0%} better than its raw background."
            if ours["mae"] > (raw := baselines[name]["mae"]) > ours.get("mae_median", raw):
                yield (
                    f"Where the absolute error matters, use its median (MAE {number(ours['mae_median'])} mm): "
                    f"its mean ({number(ours['mae'])}) loses to the raw background ({number(raw)})."
                )
    seasons = differences[strongest]["seasons_worse"] if len(ours["crps_by_season"]) > 1 else []
    when = f", and in {_listed(seasons)}" if seasons else ""
    count = differences[strongest]["stations_worse"] or "none"
    yield f"It is worse than {strongest} at {count} of the {stations:,} stations{when}."


def _faults(ours: Scores) -> Iterator[str]:
    spread, bias = ours["spread_skill"], ours["bias"]
    if ours["members"] > 1 and spread is not None and not _ACCEPTABLE[0] <= spread <= _ACCEPTABLE[1]:
        yield f"Its spread is too {'narrow' if spread < 1 else 'wide'} (spread-skill ratio {spread:.2f})."
    if bias is not None and not _ACCEPTABLE[0] <= bias <= _ACCEPTABLE[1]:
        yield f"It is {abs(bias - 1):.0%} too {'dry' if bias < 1 else 'wet'}."
    leads = ours.get("by_lead", {})
    pairs = zip(*(leads.get(key, ()) for key in ("lead_hours", "crps", "raw_crps")), strict=False)
    if behind := [f"{hours:g}" for hours, crps, raw in pairs if crps is not None and crps > raw]:
        yield f"It loses to the raw forecast at lead times of {_listed(behind)} h."


def _caveats(sample: Scores) -> Iterator[str]:
    names = ", ".join(sample["ensembles"])
    if not sample["readings"]:
        yield f"{names} could not be scored: the test stations have no reading at its times."
    if sample["missing"]:
        gaps = ", ".join(f"{name} at {count:,}" for name, count in sample["missing"].items())
        yield (
            f"{sample['readings'] - sample['n']:,} of the {sample['readings']:,} readings for {names} are "
            f"left out for every method, because some have no value there: {gaps}."
        )
    if sample["chosen_by_rain"]:
        yield f"The events of {names} were chosen by observed rain, which favours wet forecasts."


def _climate(name: str, prior: Scores) -> str:
    mean, deviation = (number(prior["correlations"][key], 2) for key in PAPER_CLIMATE)
    paper = " and ".join(map(str, PAPER_CLIMATE.values()))
    return (
        f"{name}: the prior's climate correlates with its source's ({prior['source']}) at {mean} for the "
        f"mean and {deviation} for the standard deviation (the PRIMER paper, on IMERG: {paper})."
    )
