"""Whether single members look like rain: in amount, across scales, in space and in time."""

import numpy as np
from matplotlib import patches

from primer_ray.verify.comparison import Comparison
from primer_ray.verify.diagnostics.persistence import LAGS
from primer_ray.verify.diagnostics.spatial import LEVEL, fit_ellipse, mean_spectrum
from primer_ray.verify.report.figures.figure import (
    GAUGES,
    GUIDE,
    ReportFigure,
    Unsupported,
    legend,
    line,
    logarithmic,
    panels,
)
from primer_ray.verify.scores import correlation, ratio

SPECTRUM_CASES = 20  # the wettest steps; dry ones have no structure
_MIN_SPECTRUM_SIDE = 8  # cells; a smaller grid gives a curve of under four points
_LAG_CLASSES = 13  # each way; odd, so that one is centred on no lag


def intensities(comparison: Comparison) -> ReportFigure:
    """The distribution of rain amounts in the members and at the gauges."""
    heaviest = max(sums.envelope.quantile(1) for sums in (comparison.observed, *comparison.statistics.values()))
    if comparison.observed.envelope.quantile(1) < 0.5:
        raise Unsupported("the test stations read next to no rain")
    lightest = 10 ** np.floor(np.log10(comparison.observed.envelope.quantile(1) / 100))
    edges = np.geomspace(0.999 * max(lightest, 0.1), heaviest * 1.01, 15)
    middles = np.sqrt(edges[1:] * edges[:-1])
    figure, grid = panels(2, sharey=True)
    statistics = [(comparison.observed, GAUGES)] + [
        (comparison.statistics[one], line(comparison, one)) for one in comparison.gridded
    ]
    for sums, style in statistics:
        for axes, histogram in zip(grid, (sums.intensities, sums.envelope), strict=True):
            shares = histogram.shares(edges)
            axes.plot(middles, np.where(shares > 0, shares, np.nan), **style)
    for axes, title in zip(grid, ("members", "envelope: the wettest member"), strict=True):
        axes.set(title=title, xlabel="rain in one step (mm)")
        logarithmic(axes, "xy")
    grid[0].set(ylabel="share of all values", ylim=(0.3 / comparison.observed.n, 1))
    legend(figure)
    return ReportFigure(
        figure,
        "Left: members should follow the gauges into the heavy tail. Right: the envelope should lie above "
        "the gauges there; where it does not, no member reaches the amounts that were measured.",
    )


def log_spectrum(fields: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths in degrees, and the power at each of log(1 + rain), for fields (field, lat, lon)."""
    if min(fields.shape[1:]) < _MIN_SPECTRUM_SIDE:
        raise Unsupported(f"it needs a grid of {_MIN_SPECTRUM_SIDE} cells each way")
    try:
        return mean_spectrum(np.log1p(np.maximum(fields, 0)), np.diff(lat).mean())
    except ImportError as error:
        raise Unsupported(
            "it needs pysteps. Install that with `conda install -c conda-forge pysteps`, or with "
            "`pip install pysteps` if you have a C compiler; "
            "then delete the report's scores.json and verify again"
        ) from error


def spectra(comparison: Comparison) -> ReportFigure:
    """The power spectrum of one member of each ensemble, and of the raw background."""
    cases = comparison.wettest(SPECTRUM_CASES)
    curves = []
    for one in comparison.gridded:
        owner = next(ensemble for ensemble in comparison.ensembles if one in (ensemble, ensemble.raw))
        store = owner.store
        fields = store.fields(cases, members=1)[:, 0]
        if one is owner.raw and owner.background:
            fields = np.where(np.isfinite(fields), owner.background(cases), np.nan)
        curves.append((log_spectrum(fields, store.lat), line(comparison, one)))
    return spectrum_figure(
        curves,
        f"Variance by size of feature, for one member on the {len(cases)} wettest steps. A curve that falls "
        "faster to the right is smoother. Gauges cannot say which is true, and a coarse background gains "
        "false power from the edges of its cells.",
    )


def spectrum_figure(curves: list[tuple[tuple[np.ndarray, np.ndarray], dict]], caption: str) -> ReportFigure:
    """Spectra from `log_spectrum`, each with the style of its line."""
    curves = [(curve, style) for curve, style in curves if (curve[1] > 0).all()]
    if not curves:
        raise Unsupported("the fields do not vary")
    figure, (axes,) = panels(1)
    for curve, style in curves:
        axes.plot(*curve, **style)
    logarithmic(axes, "xy")
    axes.set(xlabel="wavelength (degrees)", ylabel="power of log(1 + rain in mm)")
    axes.invert_xaxis()
    legend(figure)
    return ReportFigure(figure, caption)


def _lag_map(east: np.ndarray, north: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    """The mean of the pairs in each class of lag, (north, east). A pair counts in both directions."""
    known = np.isfinite(values)
    east, north = np.r_[east[known], -east[known]], np.r_[north[known], -north[known]]
    edges = np.linspace(-reach, reach, _LAG_CLASSES + 1)
    total, count = (np.histogram2d(north, east, edges, weights=one)[0] for one in (np.tile(values[known], 2), None))
    return ratio(total, count)


def lagged_correlation(comparison: Comparison) -> ReportFigure:
    """Correlation between stations by their offset, with the fitted ellipse."""
    east, north = comparison.truth.sites.offsets()
    statistics = [("gauges", comparison.observed)] + [
        (one.name, comparison.statistics[one]) for one in comparison.gridded
    ]
    values = [correlation(sums.pair_moments) for _, sums in statistics]
    ellipses = [fit_ellipse(east, north, one) for one in values]
    if ellipses[0] is None:
        raise Unsupported(f"too few pairs of test stations correlate above and below {LEVEL} to place that contour")
    reach = min(1.4 * max(one.major for one in ellipses if one), np.hypot(east, north).max())
    figure, grid = panels(len(statistics), most_across=4, height=2.4, sharex=True, sharey=True)
    for axes, (name, _), pairs, ellipse in zip(grid, statistics, values, ellipses, strict=True):
        lags = _lag_map(east, north, pairs, reach)
        image = axes.imshow(lags, "YlGnBu", vmin=0, vmax=1, origin="lower", extent=(-reach, reach, -reach, reach))
        for one, dashes, colour in ((ellipses[0], "--", "black"), (ellipse, "-", "#d55e00")):
            if one:
                outline = patches.Ellipse((0, 0), 2 * one.major, 2 * one.minor, angle=one.orientation, fill=False)
                axes.add_artist(outline).set(linestyle=dashes, color=colour, linewidth=1.4)
        shape = f"F = {ellipse.focal_length:.0f} km, O = {ellipse.orientation:.0f}°" if ellipse else "no contour"
        axes.set_title(f"{name}\n{shape}")
    figure.supxlabel("lag east (km)", fontsize=9)
    figure.supylabel("lag north (km)", fontsize=9)
    figure.colorbar(image, ax=grid, shrink=0.8, aspect=30, label="correlation")
    return ReportFigure(
        figure,
        f"Correlation of single members between test stations, by their offset. The orange ellipse is the "
        f"fitted {LEVEL} contour and should match the gauges' dashed one. F is its focal length, from "
        "centre to focus; O its orientation, anticlockwise from east. White has no pair of stations.",
    )


def autocorrelation(comparison: Comparison) -> ReportFigure:
    """Correlation in time, of members and of readings."""
    observed = comparison.observed.persistence.autocorrelation()
    if comparison.cases.follows().sum() < LAGS or np.isnan(observed[0]):
        raise Unsupported(f"fewer than {LAGS} steps follow on from another, or the gauges never vary")
    figure, (axes,) = panels(1)
    lags = np.arange(LAGS + 1)
    axes.axhline(0, **GUIDE)
    axes.plot(lags, [1, *observed], **GAUGES)
    for one in comparison.gridded:
        axes.plot(lags, [1, *comparison.statistics[one].persistence.autocorrelation()], **line(comparison, one))
    axes.set(xlabel="lag (steps)", ylabel="correlation")
    axes.locator_params(axis="x", integer=True)
    legend(figure)
    return ReportFigure(
        figure,
        "How long rain persists in single members at the test stations. Below the gauges' line, members "
        "flicker from step to step, and sums over several steps vary too little.",
    )
