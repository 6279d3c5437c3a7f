"""Whether the spread is honest: ranks, spread against error, and reliability."""

import numpy as np

from primer_ray.verify.comparison import Comparison, Method
from primer_ray.verify.report.figures.figure import GUIDE, ReportFigure, Unsupported, legend, line, logarithmic, panels

# A point that rests on fewer values is mostly noise.
_MIN_VALUES = 20
_PROBABILITY_CLASSES = 8


def _ensembles(comparison: Comparison) -> list[Method]:
    chosen = [one for one in comparison.featured if comparison.statistics[one].members > 1]
    if not chosen:
        raise Unsupported("one member has no spread")
    return chosen


def ranks(comparison: Comparison) -> ReportFigure:
    """The rank histogram of each ensemble."""
    chosen = _ensembles(comparison)
    figure, grid = panels(len(chosen), most_across=4, height=1.9, sharey=True)
    for axes, one in zip(grid, chosen, strict=True):
        counts = comparison.statistics[one].ranks
        edges = np.arange(len(counts) + 1) + 0.5
        axes.stairs(counts / counts.mean(), edges, fill=True, color=line(comparison, one)["color"])
        axes.axhline(1, color="black", linewidth=0.7)
        axes.set(title=one.name, xticks=[1, len(counts)], xlabel="rank of the reading")
    figure.supylabel("frequency over expected", fontsize=9)
    return ReportFigure(
        figure,
        "Flat is calibrated. A U means too little spread, a dome too much; a tall right end, that gauges "
        "often read more than every member. A reading that ties with members, as on dry steps, is shared "
        "equally among the tied ranks.",
    )


def spread_and_error(comparison: Comparison) -> ReportFigure:
    """The error of the ensemble mean, in classes of spread."""
    curves = {}
    for one in _ensembles(comparison):
        count, expected, found = comparison.statistics[one].by_spread[:, 1:]
        if (enough := (count >= _MIN_VALUES) & (found > 0)).any():
            curves[one] = np.sqrt(np.stack([expected, found])[:, enough] / count[enough])
    if not curves:
        raise Unsupported(f"no class of spread holds {_MIN_VALUES} readings")
    figure, (axes,) = panels(1, height=3.6)
    for one, curve in curves.items():
        axes.plot(*curve, marker="o", **line(comparison, one))
    ends = np.quantile(np.hstack(list(curves.values())), [0, 1])
    axes.plot(ends, ends, **GUIDE)
    axes.set(xlabel="spread (mm)", ylabel="RMSE of the ensemble mean (mm)")
    logarithmic(axes, "xy")
    legend(figure)
    return ReportFigure(
        figure,
        "Readings are grouped by the ensemble's spread. On the diagonal, the spread tells how large the "
        "error will be; above it, the ensemble is too sure of itself.",
    )


def _reliability_curve(table: np.ndarray) -> np.ndarray:
    """Mean stated probability and observed frequency, in the classes of probability with enough values."""
    cases, hits = table
    probability = np.linspace(0, 1, len(cases))
    count, stated, found = (
        np.histogram(probability, _PROBABILITY_CLASSES, weights=weights)[0]
        for weights in (cases, cases * probability, hits)
    )
    return np.stack([stated, found])[:, count >= _MIN_VALUES] / count[count >= _MIN_VALUES]


def reliability(comparison: Comparison) -> ReportFigure:
    """Reliability diagrams: how often each threshold was reached, against the chance that it was given."""
    chosen = _ensembles(comparison)
    if comparison.observed.n < 5 * _MIN_VALUES:
        raise Unsupported(f"it needs {5 * _MIN_VALUES} readings")
    figure, grid = panels(len(comparison.thresholds), height=3, sharey=True)
    for index, (axes, threshold) in enumerate(zip(grid, comparison.thresholds, strict=True)):
        axes.plot([0, 1], [0, 1], **GUIDE)
        for one in chosen:
            axes.plot(
                *_reliability_curve(comparison.statistics[one].reliability[index]), marker="o", **line(comparison, one)
            )
        reached = comparison.observed.reliability[index, 1].sum()
        axes.set(title=f"{threshold:g} mm or more ({reached:,.0f} readings)", xlabel="stated probability")
    grid[0].set_ylabel("observed frequency")
    legend(figure)
    return ReportFigure(
        figure,
        "On the diagonal, rain that is given a 30% chance comes 30% of the time; below it, the chance is "
        f"overstated. Points that rest on fewer than {_MIN_VALUES} readings are left out.",
    )
