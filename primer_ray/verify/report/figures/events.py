"""Rain to be judged by eye: mean and single fields beside the gauges, and series at stations."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.comparison import Comparison
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.report.figures.figure import WIDTH, ReportFigure, Unsupported, legend, line, panels
from primer_ray.verify.report.figures.maps import dot_size, is_tall, map_grid, rain_scale, show, show_cover
from primer_ray.verify.statistics import MeanField
from primer_ray.verify.study import StoredEnsemble

SERIES_STEPS = 60  # more could not be told apart across the page
_MOST_ROWS = 5  # of maps in one figure
_BAR: dict = {"location": "bottom", "shrink": 0.6, "aspect": 40, "pad": 0.02}


def _when(case: Cases) -> str:
    start = f"the step from {np.datetime_as_string(case.start[0], 'm').replace('T', ' ')} UTC"
    return f"{start}, at a lead time of {case.lead_hours[0]:g} h" if case.is_forecast else start


def _fields(ensemble: StoredEnsemble, case: Cases) -> dict[str, np.ndarray]:
    members = ensemble.store.fields(case)[0]
    fields = {"background": ensemble.background(case)[0]} if ensemble.background else {}
    fields |= {f"member {number + 1}": field for number, field in enumerate(members[:2])}
    return fields | {"mean": members.mean(0), "spread": members.std(0)}


def _show_gauges(axes: Axes, ensemble: StoredEnsemble, truth: Gauges, case: Cases, scale: dict) -> None:
    networks = [(one, marker) for one, marker in ((ensemble.assimilated, "^"), (truth, "o")) if one]
    size = 1.5 * dot_size(sum(len(network.sites) for network, _ in networks), axes)
    style: dict = scale | {"s": size, "edgecolors": "0.3", "linewidths": 0.3 if size > 6 else 0}
    for network, marker in networks:
        lon, readings = ensemble.store.unwrap(network.sites.lon), network.read(case.start)[0]
        axes.scatter(lon, network.sites.lat, c=readings, marker=marker, **style)


def case_panels(ensembles: list[StoredEnsemble], case: Cases, truth: Gauges | None) -> ReportFigure:
    """The first few ensembles, each on one row of tall maps or two of wide ones, all on one colour scale."""
    store = ensembles[0].store
    rows_each = 1 if is_tall(store.lat, store.lon) else 2
    shown = {ensemble: _fields(ensemble, case) for ensemble in ensembles[: _MOST_ROWS // rows_each]}
    across = -(-(max(map(len, shown.values())) + bool(truth)) // rows_each)
    figure, grid = map_grid(store.lat, store.lon, rows_each * len(shown), across, bar_height=0.6)
    amounts = [field.ravel() for fields in shown.values() for field in fields.values()]
    amounts += [truth.read(case.start)[0]] if truth else []
    scale = rain_scale(np.fmax.reduce(np.concatenate(amounts), initial=0))
    for (ensemble, fields), maps in zip(shown.items(), grid.reshape(len(shown), -1), strict=True):
        lat, lon, free = ensemble.store.lat, ensemble.store.lon, iter(maps)
        for (title, field), axes in zip(fields.items(), free, strict=False):
            image = show(axes, lat, lon, field, scale)
            axes.set_title(f"{ensemble.name}\n{title}", fontsize=8.5)
        if truth:
            axes = next(free)
            show_cover(axes, lat, lon, fields["mean"])
            _show_gauges(axes, ensemble, truth, case, scale)
            axes.set_title("gauges", fontsize=8.5)
        for axes in free:
            axes.set_visible(False)
    figure.colorbar(image, ax=grid, format="%g", label="mm", **_BAR)
    dots = " Circles are test gauges; triangles were assimilated." if truth else ""
    return ReportFigure(
        figure,
        f"Rain in {_when(case)}. Each member should look like a real rain field; the mean is smoother, "
        f"and the spread (standard deviation) shows where members disagree. Grey has no data.{dots}",
    )


def _mean_fields(comparison: Comparison) -> dict[str, tuple[StoredEnsemble, np.ndarray]]:
    """By title: each raw background, then the ensembles made from it; each with the ensemble whose grid it is on."""
    maps, cases = {}, comparison.cases
    for one in comparison.ensembles:
        merged = comparison.grids[one].mean.values
        if one.raw and one.background and one.raw.name not in maps:
            raw = MeanField(merged.shape)
            for block in blocks(len(cases), 8 * merged.size):
                raw.add(one.background(cases[block]))
            maps[one.raw.name] = one, raw.values
        maps[f"{one.name}, mean"] = one, merged
    return maps


def _map_rows(ensemble: StoredEnsemble, count: int) -> tuple[Figure, np.ndarray]:
    """So many maps, in as few rows as read well, with room for one colour bar."""
    lat, lon = ensemble.store.lat, ensemble.store.lon
    rows = -(-count // (5 if is_tall(lat, lon) else 3))
    figure, grid = map_grid(lat, lon, rows, -(-count // rows), bar_height=0.6)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    return figure, grid


def _mean_scale(amounts: np.ndarray) -> dict:
    low, high = np.nanquantile(amounts, [0.002, 0.998])  # a lone peak must not wash out the rest
    if high <= low:
        raise Unsupported("the mean rain is the same everywhere")
    return {"cmap": "YlGnBu", "norm": Normalize(low, high)}


def _mean_at_stations(comparison: Comparison) -> ReportFigure:
    """For ensembles without fields: the means of the scored readings, and of each method at the same times."""
    first, sites = comparison.ensembles[0], comparison.truth.sites
    means = {"gauges": comparison.observed.at_sites("rain")}
    for one in comparison.ensembles:
        for method, title in ([(one.raw, one.raw.name)] if one.raw else []) + [(one, f"{one.name}, mean")]:
            means[title] = comparison.statistics[method].at_sites("rain")
    scale, cover = _mean_scale(np.concatenate(list(means.values()))), first.cover(comparison.wettest(1))
    figure, grid = _map_rows(first, len(means))
    for axes, (title, mean) in zip(grid.flat, means.items(), strict=False):
        show_cover(axes, first.store.lat, first.store.lon, cover)
        size = dot_size(len(sites), axes)
        style: dict = scale | {"edgecolors": "0.35", "linewidths": 0.3 if size > 6 else 0}
        dots = axes.scatter(first.store.unwrap(sites.lon), sites.lat, size, mean, **style)
        axes.set_title(title, fontsize=8.5)
    figure.colorbar(dots, ax=grid, extend="both", label="mm per step", **_BAR)
    return ReportFigure(
        figure,
        "Mean rain at each station, over the steps that it read. An ensemble's dots come from models that never saw "
        "that station, and should look like the gauges'.",
    )


def mean_rain(comparison: Comparison) -> ReportFigure:
    """The mean over all the cases of each raw background and each ensemble, with the test stations' own on top."""
    if not all(one.store.has_fields for one in comparison.ensembles):
        return _mean_at_stations(comparison)
    maps, store, sites = _mean_fields(comparison), comparison.ensembles[0].store, comparison.truth.sites
    observed = comparison.observed.at_sites("rain")
    scale = _mean_scale(np.concatenate([observed, *(field.ravel() for _, field in maps.values())]))
    figure, grid = _map_rows(comparison.ensembles[0], len(maps))
    for axes, (title, (owner, field)) in zip(grid.flat, maps.items(), strict=False):
        image = show(axes, owner.store.lat, owner.store.lon, field, scale)
        size = dot_size(len(sites), axes) / 2
        outline = 0.4 if size > 3 else 0
        axes.scatter(store.unwrap(sites.lon), sites.lat, size, observed, edgecolors="0.2", linewidths=outline, **scale)
        axes.set_title(title, fontsize=8.5)
    figure.colorbar(image, ax=grid, extend="both", label="mm per step", **_BAR)
    return ReportFigure(
        figure,
        f"Mean rain over the {len(comparison.cases):,} steps. Each dot is a test station's own mean, on the same "
        "scale: where a map is right, its dots blend in. A station with gaps has the mean of the steps that it read. "
        "Grey has no data.",
    )


def wettest_case(comparison: Comparison) -> ReportFigure:
    """The fields of the step with the highest mean reading."""
    return case_panels(comparison.ranking, comparison.wettest(1), comparison.truth)


def heaviest_reading(comparison: Comparison) -> ReportFigure:
    """The fields of the step with the highest single reading."""
    peak = comparison.observed.peak.argmax(0, keepdims=True)
    if peak == comparison.wetness.argmax():
        raise Unsupported("it fell in the wettest step, which is shown")
    return case_panels(comparison.ranking[:1], comparison.cases[peak], comparison.truth)


def _window(comparison: Comparison) -> Cases:
    """The steps around the wettest one; for forecasts, all lead times of its start."""
    cases, peak = comparison.cases, int(comparison.wetness.argmax())
    if cases.is_forecast:
        return cases[cases.init_time == cases.init_time[peak]]
    first = max(0, min(peak - SERIES_STEPS // 2, len(cases) - SERIES_STEPS))
    return cases[first : first + SERIES_STEPS]


def station_series(comparison: Comparison) -> ReportFigure:
    """Members and readings through time, at two test stations."""
    cases, ensemble = _window(comparison), comparison.ranking[0]
    readings = comparison.truth.read(cases.start)
    reporting = np.flatnonzero(np.isfinite(readings).any(0) & (comparison.observed.by_site["n"] > 0))
    if len(cases) < 3 or not len(reporting):
        raise Unsupported("it needs three steps with readings")
    by_total = reporting[np.argsort(-np.nansum(readings[:, reporting], axis=0))]
    chosen = by_total[np.unique([0, len(by_total) // 2])]
    sites, style = comparison.truth.sites[chosen], line(comparison, ensemble)
    style["label"] = f"{ensemble.name}, mean"
    members, unbroken = ensemble.store.draw(cases, sites), cases.follows()[1:].all()
    # Scattered events are set side by side: lines through the time between them would invent rain.
    edges = dates.date2num(np.r_[cases.start, cases.start[-1] + cases.interval])
    edges = edges if unbroken else np.arange(len(edges)) + 0.5
    figure, grid = panels(len(chosen), most_across=1, height=2.1, sharex=True)
    figure.set_figwidth(WIDTH)
    for site, axes in enumerate(grid):
        for levels, label, alpha in (((0, 1), "all members", 0.15), ((0.1, 0.9), "middle 80%", 0.3)):
            low, high = np.quantile(members[:, site], levels, axis=-1)
            axes.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=alpha, label=label)
        axes.stairs(members[:, site].mean(-1), edges, baseline=None, **style)
        if ensemble.raw:
            axes.stairs(
                ensemble.raw.draw(cases, sites)[:, site, 0], edges, baseline=None, **line(comparison, ensemble.raw)
            )
        middles = (edges[1:] + edges[:-1]) / 2
        axes.plot(middles, readings[:, chosen[site]], "o", color="black", markersize=3, label="gauge")
        axes.use_sticky_edges = False
        axes.set(ylabel="mm", title=f"station at {sites.lat[site]:.2f}°N, {sites.lon[site]:.2f}°E")
    if unbroken:
        locator = dates.AutoDateLocator()
        grid[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    grid[-1].set_xlabel("time (UTC)" if unbroken else "events, in order of time")
    legend(figure)
    return ReportFigure(
        figure,
        f"The best ensemble around the wettest step, at the wettest test station and a middling one "
        f"({' and '.join(sites.names)}). About four readings in five should lie in the darker band, and "
        "nearly all within the envelope.",
    )
