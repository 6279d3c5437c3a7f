"""Single events, to be judged by eye: fields beside the gauges, and series at stations."""

import numpy as np
from matplotlib import dates

from primer_ray.verify.cases import Cases
from primer_ray.verify.contest import Contest
from primer_ray.verify.figures.maps import dot_size, map_grid, rain_scale, show, show_cover
from primer_ray.verify.figures.plate import Plate, Unsupported, legend, line, panels
from primer_ray.verify.gauges import Gauges
from primer_ray.verify.study import Entrant

SERIES_STEPS = 60
_MOST_ENSEMBLES = 5


def _when(case: Cases) -> str:
    start = f"the step from {np.datetime_as_string(case.start[0], 'm').replace('T', ' ')} UTC"
    return f"{start}, at a lead time of {case.lead_hours[0]:g} h" if case.is_forecast else start


def _fields(entrant: Entrant, case: Cases) -> dict[str, np.ndarray]:
    members = entrant.store.fields(case)[0]
    fields = {"background": entrant.background(case)[0]} if entrant.background else {}
    fields |= {f"member {number + 1}": field for number, field in enumerate(members[:2])}
    return fields | {"mean": members.mean(0), "spread": members.std(0)}


def case_panels(entrants: list[Entrant], case: Cases, truth: Gauges | None) -> Plate:
    """One row for each ensemble, on one colour scale."""
    entrants = entrants[:_MOST_ENSEMBLES]
    store, rows = entrants[0].store, [_fields(entrant, case) for entrant in entrants]
    titles = list(max(rows, key=len)) + ["gauges"] * bool(truth)
    figure, grid = map_grid(store.lat, store.lon, len(rows), len(titles), bar_height=0.6)
    amounts = [field.ravel() for row in rows for field in row.values()] + (
        [truth.read(case.start)[0]] if truth else []
    )
    scale = rain_scale(np.fmax.reduce(np.concatenate(amounts), initial=0))
    for entrant, fields, row in zip(entrants, rows, grid, strict=True):
        lat, lon = entrant.store.lat, entrant.store.lon
        for axes, title in zip(row, titles, strict=True):
            axes.set_title(f"{entrant.name}\n{title}", fontsize=8.5)
            if title in fields:
                image = show(axes, lat, lon, fields[title], scale)
        if truth:
            show_cover(row[-1], lat, lon, fields["mean"])
            networks = [(one, mark) for one, mark in ((entrant.assimilated, "^"), (truth, "o")) if one]
            size = dot_size(sum(len(network.sites) for network, _ in networks), row[-1]) * 1.5
            for network, marker in networks:
                where = store.unwrap(network.sites.lon), network.sites.lat
                readings = network.read(case.start)[0]
                row[-1].scatter(
                    *where, size, readings, marker=marker, edgecolors="0.3", linewidths=0.3, **scale
                )
    figure.colorbar(
        image, ax=grid, location="bottom", shrink=0.6, aspect=40, pad=0.02, format="%g", label="mm"
    )
    dots = " Circles are test gauges, which no ensemble saw; triangles were assimilated." if truth else ""
    return Plate(
        figure,
        f"Rain in {_when(case)}. Each member should look like a real rain field; the mean is smoother, and the "
        f"spread (standard deviation) shows where members disagree. Grey has no data.{dots}",
    )


def wettest_case(contest: Contest) -> Plate:
    return case_panels(contest.ranking, contest.wettest(1), contest.truth)


def _window(contest: Contest) -> Cases:
    """The steps around the wettest one; for forecasts, all lead times of its start."""
    cases, peak = contest.cases, int(contest.wetness.argmax())
    if cases.is_forecast:
        return cases[cases.init_time == cases.init_time[peak]]
    first = max(0, min(peak - SERIES_STEPS // 2, len(cases) - SERIES_STEPS))
    return cases[first : first + SERIES_STEPS]


def station_series(contest: Contest) -> Plate:
    cases, entrant = _window(contest), contest.ranking[0]
    readings = contest.truth.read(cases.start)
    reporting = np.flatnonzero(np.isfinite(readings).any(0) & (contest.observed.by_site["n"] > 0))
    if len(cases) < 3 or not len(reporting):
        raise Unsupported("it needs three steps with readings")
    by_total = reporting[np.argsort(-np.nansum(readings[:, reporting], axis=0))]
    chosen = by_total[np.unique([0, len(by_total) // 2])]
    sites, style = contest.truth.sites[chosen], line(contest, entrant)
    members, unbroken = entrant.draw(cases, sites), cases.follows()[1:].all()
    # Scattered events are set side by side: lines through the time between them would invent rain.
    times = cases.start if unbroken else np.arange(1, len(cases) + 1)
    figure, grid = panels(len(chosen), most_across=1, height=2.1, sharex=True)
    figure.set_figwidth(9)
    for site, axes in enumerate(grid):
        for levels, label, alpha in (((0, 1), "all members", 0.15), ((0.1, 0.9), "middle 80%", 0.3)):
            band = np.quantile(members[:, site], levels, axis=-1)
            axes.fill_between(
                times, *band, step="mid", color=style["color"], alpha=alpha, linewidth=0, label=label
            )
        axes.step(times, members[:, site].mean(-1), where="mid", **style | {"label": f"{entrant.name}, mean"})
        if entrant.raw:
            axes.step(
                times, entrant.raw.draw(cases, sites)[:, site, 0], where="mid", **line(contest, entrant.raw)
            )
        axes.plot(times, readings[:, chosen[site]], "o", color="black", markersize=3, label="gauge")
        axes.set(ylabel="mm", title=f"station at {sites.lat[site]:.2f}°N, {sites.lon[site]:.2f}°E")
    if unbroken:
        grid[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(grid[-1].xaxis.get_major_locator()))
    grid[-1].set_xlabel("start of the step (UTC)" if unbroken else "events, in order of time")
    legend(figure)
    return Plate(
        figure,
        f"The best ensemble around the wettest step, at the wettest test station and a middling one "
        f"({' and '.join(sites.names)}). About four readings in five should lie in the darker band, and "
        "nearly all within the envelope.",
    )
