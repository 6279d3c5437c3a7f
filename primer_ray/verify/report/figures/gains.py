"""Where an ensemble gains or loses, station by station."""

import numpy as np
from matplotlib.colors import CenteredNorm

from primer_ray.verify.comparison import Comparison, Method
from primer_ray.verify.report.figures.figure import ReportFigure, Unsupported
from primer_ray.verify.report.figures.maps import dot_size, is_tall, map_grid, show_cover
from primer_ray.verify.study import StoredEnsemble

_SCORES = {"mae": "ΔMAE", "crps": "ΔCRPS"}
_MOST_ACROSS = 5


def _gain_maps(comparison: Comparison, matches: list[tuple[StoredEnsemble, Method]], other: str) -> ReportFigure:
    store, sites = matches[0][0].store, comparison.truth.sites
    gains = np.array(
        [
            [
                comparison.statistics[theirs].at_sites(score) - comparison.statistics[ours].at_sites(score)
                for score in _SCORES
            ]
            for ours, theirs in matches
        ]
    )
    scale = CenteredNorm(halfrange=max(np.nanquantile(np.abs(gains), 0.95), 1e-3))
    tall = is_tall(store.lat, store.lon)
    across = len(matches) <= (_MOST_ACROSS if tall else 3) and (tall or len(matches) > 1)
    figure, grid = map_grid(store.lat, store.lon, *((2, len(matches)) if across else (len(matches), 2)))
    cover = matches[0][0].cover(comparison.wettest(1))
    for (match, score), axes in np.ndenumerate(grid.T if across else grid):
        show_cover(axes, store.lat, store.lon, cover)
        dots = axes.scatter(
            store.unwrap(sites.lon),
            sites.lat,
            dot_size(len(sites), axes),
            gains[match, score],
            cmap="RdBu",
            norm=scale,
            edgecolors="0.35",
            linewidths=0.3 if len(sites) < 500 else 0,
        )
        ours, theirs = matches[match]
        axes.set_title(f"{ours.name}: {list(_SCORES.values())[score]}\nvs {theirs.name}", fontsize=8.5)
    figure.colorbar(dots, ax=grid, extend="both", shrink=0.7, aspect=30, label="Δ (mm); positive is better")
    return ReportFigure(
        figure,
        f"Each dot is a test station: blue where the ensemble has a smaller error than {other}, red where it "
        "has a larger one. ΔMAE judges the ensemble mean, ΔCRPS the whole distribution.",
    )


def against_raw(comparison: Comparison) -> ReportFigure:
    """Maps of each ensemble's gain over its raw background."""
    matches: list[tuple[StoredEnsemble, Method]] = [(one, one.raw) for one in comparison.ensembles if one.raw]
    if not matches:
        raise Unsupported("no ensemble has a raw background to compare with")
    return _gain_maps(comparison, matches, "its raw background")


def against_reference(comparison: Comparison) -> ReportFigure:
    """Maps of each ensemble's gain over its reference ensembles."""
    matches: list[tuple[StoredEnsemble, Method]] = [
        (one, reference) for one in comparison.ensembles for reference in comparison.references(one)
    ]
    if not matches:
        raise Unsupported("no reference ensemble has the same background and covers these steps")
    return _gain_maps(comparison, matches, "the reference ensemble")


def against_baseline(comparison: Comparison) -> ReportFigure:
    """Maps of each ensemble's gain over its strongest baseline."""
    strongest = ((one, comparison.best_baseline(one)) for one in comparison.ensembles)
    matches: list[tuple[StoredEnsemble, Method]] = [
        (one, baseline) for one, baseline in strongest if baseline and baseline is not one.raw
    ]
    if not matches:
        raise Unsupported("no baseline is stronger than the raw background")
    return _gain_maps(comparison, matches, "the strongest baseline with the same evidence")
