"""The answer in plain words, from the content of `scores.json` alone."""

from collections.abc import Iterator
from typing import Any

Scores = dict[str, Any]

# Pattern correlations that the paper reports for its IMERG prior.
PAPER_CLIMATE = {"mean": 0.85, "deviation": 0.75}
# Beyond these, spread over skill or bias would mislead a user.
_HONEST = (0.85, 1.15)


def number(value: float | None, digits: int = 3) -> str:
    """Fixed decimals, with more for a value so small that they would hide it."""
    if value is None:
        return "-"
    return f"{value:.{digits}f}" if digits < 3 or not 0 < abs(value) < 0.1 else f"{value:.{digits + 1}f}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def verdict(difference: Scores, score: str = "crps") -> str:
    """`better` or `worse` where the interval excludes zero, and otherwise `unclear`."""
    interval = difference[f"delta_{score}_interval"]
    if interval is None or interval[0] <= 0 <= interval[1]:
        return "unclear"
    return "better" if interval[0] > 0 else "worse"


def _margin(ours: Scores, difference: Scores, other: str) -> str:
    """`beats the next, paper, by 3.0% (2.338 against 2.410 mm; 95% interval 1.2% to 4.9%)`."""
    delta, interval = difference["delta_crps"], difference["delta_crps_interval"]
    theirs = ours["crps"] + delta
    if delta == 0:
        return f"ties with {other}"
    outcome = f"{'beats' if delta > 0 else 'loses to'} {other}"
    if theirs < 1e-9:
        return f"{outcome}, which has no error"
    sureness = "too few steps to say how sure that is"
    if interval:
        low, high = sorted(edge / theirs * (1 if delta > 0 else -1) for edge in interval)
        sureness = f"95% interval {low:.1%} to {high:.1%}"
        sureness += ", so this may be chance" if verdict(difference) == "unclear" else ""
    both = f"{number(ours['crps'])} against {number(theirs)} mm"
    return f"{outcome}, by {abs(delta) / theirs:.1%} ({both}; {sureness})"


def _against_baselines(name: str, ours: Scores, scores: Scores) -> str:
    baselines, scored = ours["rivals"], scores["baselines"]
    ranked = sorted(baselines, key=lambda baseline: baselines[baseline]["delta_crps"])
    sentences = [f"{name}: CRPS {number(ours['crps'])} mm."]
    if ranked:
        sentences.append(f"It {_margin(ours, baselines[ranked[0]], f'its strongest baseline, {ranked[0]}')}.")
    if others := [baseline for baseline in ranked[1:] if baselines[baseline]["delta_crps"] < 0]:
        sentences.append(f"It also loses to {_listed(others)}.")
    for baseline in ranked[1:]:
        if scored[baseline]["kind"] == "raw" and baselines[baseline]["delta_crps"] > 0:
            gain = baselines[baseline]["delta_crps"] / scored[baseline]["crps"]
            sentences.append(f"It is {gain:.0%} better than its raw background.")
    for prior in ours["baseline_priors"]:
        # With another method or other gauges as well, the gap would not be the prior's doing.
        if all(ours.get(key) == scores["ensembles"].get(prior, {}).get(key) for key in ("method", "gauges")):
            sentences.append(f"It {_margin(ours, ours['versus'][prior], f'the reference ensemble, {prior}')}.")
    return " ".join(sentences + list(_faults(ours)))


def _faults(ours: Scores) -> Iterator[str]:
    spread, bias = ours["spread_skill"], ours["bias"]
    if ours["members"] > 1 and spread is not None and not _HONEST[0] <= spread <= _HONEST[1]:
        yield f"Its spread is too {'narrow' if spread < 1 else 'wide'} ({spread:.2f} of its error)."
    if bias is not None and not _HONEST[0] <= bias <= _HONEST[1]:
        yield f"It is {abs(bias - 1):.0%} too {'dry' if bias < 1 else 'wet'}."
    leads = ours.get("by_lead", {})
    pairs = zip(*(leads.get(key, ()) for key in ("lead_hours", "crps", "raw_crps")), strict=False)
    if behind := [f"{hours:g}" for hours, crps, raw in pairs if crps is not None and crps > raw]:
        yield f"It loses to the raw forecast at lead times of {_listed(behind)} h."


def _leader(order: list[str], sample: Scores, ensembles: Scores) -> str:
    ours, where = ensembles[order[0]], f"{sample['n']:,} readings at {sample['stations']:,} test stations"
    if len(order) == 1:
        return f"{order[0]}: scored on {where}."
    lead = _margin(ours, ours["versus"][order[1]], f"the next, {order[1]}")
    return f"The best ensemble is {order[0]}, with a CRPS of {number(ours['crps'])} mm over {where}. It {lead}."


def _weak_spots(ours: Scores, sample: Scores) -> str:
    if not ours["rivals"]:
        return ""
    baseline, difference = min(ours["rivals"].items(), key=lambda item: item[1]["delta_crps"])
    seasons = difference["seasons_worse"] if len(ours["crps_by_season"]) > 1 else []
    when = f", and in {_listed(seasons)}" if seasons else ""
    count = difference["stations_worse"] or "none"
    return f" It is worse than {baseline} at {count} of the {sample['stations']:,} stations{when}."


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
        f"mean and {deviation} for the deviation (the paper, on IMERG: {paper})."
    )


def summary_lines(scores: Scores) -> list[str]:
    """Which ensemble is best, by how much, how sure that is, and where it is worse."""
    lines = ["The data are simulated: these scores say nothing of real rain."] if scores["simulated"] else []
    ensembles = scores["ensembles"]
    for sample in scores["samples"].values():
        if sample["n"]:
            order = sorted(sample["ensembles"], key=lambda name: ensembles[name]["crps"])
            best, *rest = (_against_baselines(name, ensembles[name], scores) for name in order)
            lines += [
                _leader(order, sample, ensembles),
                best + _weak_spots(ensembles[order[0]], sample),
                *rest,
            ]
        lines += _caveats(sample)
    return lines + [_climate(name, prior) for name, prior in scores["priors"].items()] + scores["notes"]


def ranked(scores: Scores, sample: str) -> list[tuple[str, Scores]]:
    """The ensembles and baselines that share a sample, best first."""
    entries = [*scores["ensembles"].items(), *scores["baselines"].items()]
    return sorted((entry for entry in entries if entry[1]["sample"] == sample), key=lambda entry: entry[1]["crps"])


def score_rows(scores: Scores) -> list[list[str]]:
    """A small table, header first: each sample's ensembles and baselines, best first."""
    rows = [["method", "kind", "n", "CRPS", "MAE", "bias", "spread/skill"]]
    for sample in scores["samples"]:
        for name, one in ranked(scores, sample):
            spread = one["spread_skill"] if one["members"] > 1 else None
            values = number(one["crps"]), number(one["mae"]), number(one["bias"], 2), number(spread, 2)
            rows.append([name, "baseline" if "kind" in one else "ensemble", f"{one['n']:,}", *values])
    return rows
