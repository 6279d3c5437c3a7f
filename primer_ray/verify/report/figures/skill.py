"""How skill varies: over members, steps, seasons, distance from a gauge and lead time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from primer_ray.verify.comparison import Comparison, Method
from primer_ray.verify.report.figures.figure import GUIDE, ReportFigure, Unsupported, legend, line, panels
from primer_ray.verify.report.results import by_lead, seasons, skill_by_lead
from primer_ray.verify.report.summary import lead_name
from primer_ray.verify.scores import ratio

_DISTANCE_CLASSES = 4
_STATIONS_IN_CLASS = 3
_LEAD_TICKS = 10


def _boxes(axes: Axes, comparison: Comparison, samples: dict[Method, np.ndarray]) -> None:
    drawn = axes.boxplot(
        list(samples.values()),
        orientation="horizontal",
        tick_labels=[one.name for one in samples],
        whis=(5, 95),
        showfliers=False,
        widths=0.55,
        patch_artist=True,
        medianprops={"color": "black"},
    )
    for box, method in zip(drawn["boxes"], samples, strict=True):
        box.set(facecolor=line(comparison, method)["color"], alpha=0.75, linewidth=0.6)
    axes.invert_yaxis()


def member_gains(comparison: Comparison) -> ReportFigure:
    """How much closer to the gauges single members are than the raw background."""
    gains: dict[Method, np.ndarray] = {
        one: comparison.statistics[one.raw].mean("mae")
        - comparison.statistics[one].member_error / comparison.observed.n
        for one in comparison.ensembles
        if one.raw
    }
    if not gains:
        raise Unsupported("no ensemble has a raw background to compare with")
    figure, (axes,) = panels(1, height=0.7 + 0.35 * len(gains))
    _boxes(axes, comparison, gains)
    axes.axvline(0, **GUIDE)
    axes.set_xlabel("ΔMAE of one member against raw (mm)")
    return ReportFigure(
        figure,
        "Right of zero, a single member is closer to the gauges than the raw background. Boxes hold half the "
        "members, whiskers 90%. A member with honest spread has a larger error than the ensemble mean, so it "
        "can lie left of zero even when the ensemble is the better estimate.",
    )


def patterns(comparison: Comparison) -> ReportFigure:
    """For each step, the correlation across stations of the ensemble mean with the readings."""
    every = np.array([comparison.statistics[one].pattern for one in comparison.featured])
    shared = np.isfinite(every).all(0)
    if shared.sum() < 3:
        raise Unsupported("fewer than three steps have rain that varies across three or more test stations")
    figure, (axes,) = panels(1, height=0.7 + 0.3 * len(every))
    _boxes(axes, comparison, dict(zip(comparison.featured, every[:, shared], strict=True)))
    axes.set_xlabel("correlation with the gauges across stations")
    return ReportFigure(
        figure,
        "Further right, the ensemble mean puts the rain in the right places. Boxes hold half of the "
        f"{shared.sum():,} steps on which every method's rain varies across stations, whiskers 90%.",
    )


def by_season(comparison: Comparison) -> ReportFigure:
    """CRPS in each season."""
    chosen = seasons(comparison)
    if len(chosen) < 2:
        raise Unsupported("all the steps lie in one season")
    figure, (axes,) = panels(1)
    for one in comparison.featured:
        scores = [comparison.statistics[one].mean("crps", cases) for cases in chosen.values()]
        axes.plot(list(chosen), scores, marker="o", **line(comparison, one))
    axes.set(ylabel="CRPS (mm)", ylim=(0, None))
    legend(figure)
    return ReportFigure(figure, "Lower is better. Errors grow with the rain, so compare methods within a season.")


def by_distance(comparison: Comparison) -> ReportFigure:
    """CRPS by a test station's distance from the nearest assimilated gauge."""
    distance = next((one.distance for one in comparison.ensembles if one.distance is not None), None)
    if distance is None:
        raise Unsupported("no ensemble is known to assimilate gauges")
    scored = np.flatnonzero(comparison.observed.by_site["n"])
    count = min(_DISTANCE_CLASSES, len(scored) // _STATIONS_IN_CLASS)
    if count < 2:
        raise Unsupported(f"it needs {2 * _STATIONS_IN_CLASS} test stations")
    classes = np.array_split(scored[np.argsort(distance[scored])], count)
    figure, (axes,) = panels(1)
    for one in comparison.featured:
        sums = comparison.statistics[one].by_site
        scores = [ratio(sums["crps"][sites].sum(), sums["n"][sites].sum()) for sites in classes]
        axes.plot(scores, marker="o", **line(comparison, one))
    labels = [f"{distance[sites[0]]:.1f} to {distance[sites[-1]]:.1f}\n{len(sites)} stations" for sites in classes]
    axes.set_xticks(range(count), labels)
    axes.set(xlabel="distance to the nearest assimilated gauge (km)", ylabel="CRPS (mm)", ylim=(0, None))
    legend(figure)
    return ReportFigure(
        figure,
        "Lower is better. The gap between methods with and without gauges is what the gauges are worth at "
        "that distance. Remote stations may also be wetter or drier, which moves all lines together.",
    )


def _lead_axis(axes: Axes, hours: np.ndarray) -> None:
    """Label an axis that runs in hours, in days if all the lead times are whole ones."""
    unit, length = ("h", 1) if (hours % 24).any() else ("days", 24)
    ticks = hours[:: -(-len(hours) // _LEAD_TICKS)]
    axes.set_xticks(ticks, [f"{tick / length:g}" for tick in ticks])
    axes.set_xlabel(f"lead time ({unit})")


def against_climatology(comparison: Comparison) -> ReportFigure:
    """Each forecast's CRPS skill against climatology by lead time, with its interval, beside its strongest baseline."""
    if (climatology := comparison.climatology()) is None:
        raise Unsupported("the gauges have too little past for a climatology")
    hours, reference = np.unique(comparison.cases.lead_hours), by_lead(comparison, comparison.statistics[climatology])
    figure, grid = panels(len(comparison.ensembles), sharey=True)
    for axes, ensemble in zip(grid, comparison.ensembles, strict=True):
        found, style = skill_by_lead(comparison, comparison.statistics[ensemble]), line(comparison, ensemble)
        low, high = np.array([one or (np.nan, np.nan) for one in found["climatology_skill_interval"]]).T
        axes.errorbar(hours, (low + high) / 2, (high - low) / 2, fmt="none", color=style["color"], alpha=0.35, lw=4)
        axes.plot(hours, found["climatology_skill"], marker="o", **style)
        if (baseline := comparison.best_baseline(ensemble)) and baseline is not climatology:
            skill = 1 - ratio(by_lead(comparison, comparison.statistics[baseline])["crps"], reference["crps"])
            axes.plot(hours, skill, marker="o", **line(comparison, baseline))
        axes.axhline(0, **GUIDE)
        none_from = found["no_skill_from_hours"]
        axes.set_title(ensemble.name + ("" if none_from is None else f": no clear skill from {lead_name(none_from)}"))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _lead_axis(axes, hours)
    figure.supylabel("CRPS skill against climatology", fontsize=9)
    legend(figure)
    return ReportFigure(
        figure,
        "Above zero, the forecast says more than past readings nearby in the same season. Bars are 95% intervals: "
        "where one reaches zero, the skill may be chance.",
    )


def by_lead_time(comparison: Comparison) -> ReportFigure:
    """A forecast's CRPS and spread-skill ratio at each lead time."""
    figure, (skill, spread) = panels(2)
    for one in comparison.featured:
        leads = by_lead(comparison, comparison.statistics[one])
        skill.plot(leads["lead_hours"], leads["crps"], marker="o", **line(comparison, one))
        if comparison.statistics[one].members > 1:
            spread.plot(leads["lead_hours"], leads["spread_skill"], marker="o", **line(comparison, one))
    spread.axhline(1, **GUIDE)
    for axes, label in ((skill, "CRPS (mm)"), (spread, "spread-skill ratio")):
        axes.set(ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
        _lead_axis(axes, leads["lead_hours"])
    legend(figure)
    return ReportFigure(
        figure,
        "Left: a corrected forecast is worth having at the lead times where it lies below the raw one. "
        "Right: near 1, its spread keeps pace with its error.",
    )
