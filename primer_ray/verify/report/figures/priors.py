"""What the model learned and what was tuned: a prior's climate and spectrum, and the sweep of τ."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize

from primer_ray.verify.cases import BLOCK_VALUES, evenly
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.report.figures.figure import COLOURS, ReportFigure, Unsupported, legend, panels
from primer_ray.verify.report.figures.maps import dot_size, is_tall, map_grid, show, show_cover
from primer_ray.verify.report.figures.realism import log_spectrum, spectrum_figure
from primer_ray.verify.report.summary import PAPER_CLIMATE
from primer_ray.verify.study import Prior

_SPECTRUM_STEPS = 1000  # of the source, as many as the paper has draws
_LABELS = {
    "mean": "mean (mm)",
    "deviation": "deviation (mm)",
    "maximum": "maximum (mm)",
    "wet_frequency": "share ≥ 1 mm",
    "skewness": "skewness",
    "first_eof": "first EOF",
}


def _scale(name: str, maps: np.ndarray) -> dict[str, Any]:
    low, high = np.quantile(maps[np.isfinite(maps)], [0.01, 0.99]) if np.isfinite(maps).any() else (0, 1)
    if name == "first_eof":
        return {"cmap": "BrBG", "norm": CenteredNorm(halfrange=max(-low, high, 1e-6))}
    return {"cmap": "YlGnBu", "norm": Normalize(low, high)}


def climate_maps(climate: Climate) -> ReportFigure:
    """Six statistics of the source, each above the same of the prior's draws."""
    prior, store = climate.prior, climate.prior.store
    if min(climate.sizes) < 2 or np.isnan(climate.source["mean"]).all():
        raise Unsupported("it needs two draws and two steps of the source at the same places")
    bands = 1 if is_tall(store.lat, store.lon) else 2
    figure, grid = map_grid(store.lat, store.lon, 2 * bands, len(_LABELS) // bands, bar_height=0.6 * bands)
    lat, lon, cover = np.unique(climate.lat), np.unique(climate.lon), next(store.draws())[0]
    correlations = climate.correlations()
    for column, (name, label) in zip(np.hstack(np.split(grid, bands)).T, _LABELS.items(), strict=True):
        maps = np.stack([climate.source[name], climate.draws[name]])
        scale = _scale(name, maps)
        for axes, values in zip(column, maps, strict=True):
            if prior.sites:
                show_cover(axes, store.lat, store.lon, cover)
                axes.scatter(climate.lon, climate.lat, 2 * dot_size(len(values), axes), values, linewidths=0, **scale)
            else:
                show(axes, lat, lon, values.reshape(len(lat), len(lon)), scale)
        column[0].set_title(prior.source)
        column[1].set_title(f"prior, r = {correlations[name]:.2f}" if np.isfinite(correlations[name]) else "prior")
        bar = figure.colorbar(
            ScalarMappable(**scale),
            ax=column,
            location="bottom",
            pad=0.02,
            aspect=12,
            shrink=0.9,
            label=label,
        )
        bar.ax.locator_params(nbins=3)
    return ReportFigure(
        figure,
        f"In each pair: above, {climate.sizes[0]:,} training steps of {prior.source}; below, "
        f"{climate.sizes[1]:,} draws from the prior; r is the correlation between the two maps. On IMERG the "
        f"paper reports {PAPER_CLIMATE['mean']} for the mean and {PAPER_CLIMATE['deviation']} for the "
        "deviation. Maximum and skewness grow with the number of fields, so compare their patterns only.",
    )


def prior_spectrum(prior: Prior) -> ReportFigure:
    """The power spectrum of a prior's draws and of its source."""
    if prior.sites:
        raise Unsupported("gauges have no spectrum to compare with")
    draws = next(prior.store.draws())
    source = prior.read(
        prior.starts[evenly(len(prior.starts), max(1, min(_SPECTRUM_STEPS, BLOCK_VALUES // draws[0].size)))]
    )
    shared = np.isfinite(source).any(0) & np.isfinite(draws).any(0)
    styles = {"color": "black", "label": prior.source}, {"color": COLOURS[0], "label": "prior"}
    curves = [log_spectrum(np.where(shared, one, np.nan), prior.store.lat) for one in (source, draws)]
    return spectrum_figure(
        list(zip(curves, styles, strict=True)),
        "Where the two curves agree, the prior has features of that size as strongly as its source.",
    )


def tau_sweep(sweeps: dict[str, dict[str, Any]]) -> ReportFigure:
    """The validation scores of SDEdit at each noise level τ, for each background."""
    if not sweeps:
        raise Unsupported("no sweep is recorded with the model")
    figure, grid = panels(2, height=2.8)
    for axes, score, label in zip(grid, ("crps", "rmse"), ("CRPS (mm)", "RMSE of the mean (mm)"), strict=True):
        for number, (background, sweep) in enumerate(sweeps.items()):
            colour = COLOURS[number % len(COLOURS)]
            name = f"{background}: τ = {sweep['chosen']:g}"
            axes.plot(sweep["tau"], np.array(sweep[score], float), marker="o", color=colour, label=name)
            axes.axvline(sweep["chosen"], color=colour, linewidth=0.7)
        axes.set(xlabel="τ", ylabel=label)
    legend(figure)
    return ReportFigure(
        figure,
        "SDEdit on the validation period. A small τ keeps the background with its errors; a large one "
        "forgets it. The vertical line is the value that was chosen.",
    )
