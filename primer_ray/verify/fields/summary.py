"""The scores of whole fields in plain words and as a table, from an entry of `fields` in `scores.json` alone."""

from typing import Any

Entry = dict[str, Any]

_LIKE_RAIN = (0.8, 1.25)  # of the reference's roughness; beyond this, the summary says so
KEY = (
    "Best CRPS first; ensembles are shaded. A peak is the wettest cell within one of the background's. Roughness is "
    "the mean squared difference between the square roots of nearby cells. It, the wet area and the bias are given "
    "over the reference's own, and are best at 1."
)


def heading(entry: Entry) -> str:
    return f"Whole fields against {entry['reference']}: {', '.join(entry['ensembles'])}"


def sample(entry: Entry) -> str:
    """What was scored."""
    return (
        f"Every method is scored on the same {entry['n']:,} values of {entry['reference']}, from {entry['steps']:,} "
        f"test steps in which {entry['background']} has rain. The baselines downscale {entry['background']} alone."
    )


def sentences(entry: Entry) -> list[str]:
    """For each ensemble: its margins over its strongest baseline, and whether it is as rough as rain."""
    baselines, lines = entry["baselines"], []
    for_cells, for_peaks = (min(baselines, key=lambda name: baselines[name][key]) for key in ("crps", "crps_of_peaks"))
    for name, ours in entry["ensembles"].items():
        cells, peaks = _margin(ours, for_cells, "crps_skill"), _margin(ours, for_peaks, "peaks_skill")
        lines.append(
            f"{name}: as whole fields against {entry['reference']}, it {cells} in the CRPS of cells, "
            f"and {peaks} in that of local peaks.{_texture(ours, entry)}"
        )
    return lines


def caveat(entry: Entry) -> str:
    return (
        f"The model could learn from {entry['reference']} in the training period, and these ensembles' baselines could "
        "not. That may be part of their margins."
    )


def table(entry: Entry) -> tuple[list[str], list[tuple[str, bool, list[str]]]]:
    """The header; and for each method, best first, its name, whether it is an ensemble, and its cells."""
    header = ["Method", "CRPS (mm)", "CRPS of peaks (mm)"]
    header += [f"Roughness over {_cells(lag)}" for lag in entry["lags"]] + ["Wet area", "Bias"]
    rows = []
    for name, one in sorted((entry["ensembles"] | entry["baselines"]).items(), key=lambda item: item[1]["crps"]):
        ratios = [
            "-" if value is None else f"{value:.2f}" for value in (*one["roughness"], one["wet_area"], one["bias"])
        ]
        rows.append(
            (name, name in entry["ensembles"], [f"{one['crps']:#.4g}", f"{one['crps_of_peaks']:#.4g}", *ratios])
        )
    return header, rows


def _margin(ours: Entry, other: str, key: str) -> str:
    """`beats RainFARM (pysteps) by 15.1% (95% interval 12.0% to 18.3%)`."""
    skill, interval = ours["versus"][other][key], ours["versus"][other][f"{key}_interval"]
    if skill is None:
        return f"cannot beat {other}, which has no error"
    sureness = "too few steps to say how sure that is"
    if interval:
        low, high = sorted(edge if skill > 0 else -edge for edge in interval)
        sureness = f"95% interval {low:.1%} to {high:.1%}{', so this may be chance' if low <= 0 else ''}"
    return f"{'beats' if skill > 0 else 'loses to'} {other} by {abs(skill):.1%} ({sureness})"


def _texture(ours: Entry, entry: Entry) -> str:
    faults = [
        f"too {'smooth' if ratio < 1 else 'rough'} over {_cells(lag)} ({ratio:.2f} times the reference's roughness)"
        for lag, ratio in zip(entry["lags"], ours["roughness"], strict=True)
        if ratio is not None and not _LIKE_RAIN[0] <= ratio <= _LIKE_RAIN[1]
    ]
    return f" Its members are {' and '.join(faults)}." if faults else ""


def _cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count} cells"
