"""Figures of whole fields: members beside the reference, their spectra, and the fractions skill score."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from primer_ray.verify.fields.comparison import INTERPOLATION, RAINFARM, FieldComparison, members_in
from primer_ray.verify.fields.downscaling import CoarseField
from primer_ray.verify.fields.statistics import LEAST_SPECTRUM_SIDE
from primer_ray.verify.report.figures.figure import (
    COLOURS,
    GUIDE,
    ReportFigure,
    Unsupported,
    legend,
    logarithmic,
    panels,
)
from primer_ray.verify.report.figures.maps import is_tall, map_grid, rain_scale, show

_MOST_ENSEMBLES = 4  # in one figure of maps
_WELL_COVERED = 0.9  # of the cells that the fullest scene has; a scene with fewer is not shown
_LEAST_RATIO = 0.1  # of the reference's power; interpolation falls far lower, and would flatten the other curves


def field_figures(comparison: FieldComparison) -> list[tuple[str, str, Callable[[], ReportFigure]]]:
    """File name, title, and the function that draws it."""
    stem = f"{comparison.study.ensembles[0].name}_fields_{comparison.study.reference.name}"
    return [
        (f"{stem}_widespread", "Widespread rain", partial(side_by_side, comparison, showers=False)),
        (f"{stem}_showers", "Showers", partial(side_by_side, comparison, showers=True)),
        (f"{stem}_spectrum", "Power spectrum against the reference", partial(spectra, comparison)),
        (f"{stem}_fss", "Fractions skill score", partial(fractions_skill, comparison)),
    ]


def _chosen_scene(comparison: FieldComparison, showers: bool) -> int:
    """Among the wetter half of the scenes, that whose reference is roughest for its amount, or else most widely wet."""
    cells, means, area, roughness = np.array(
        [(one.rain[1], one.mean("rain"), one.mean("wet"), one.roughness[-1]) for one in comparison.reference]
    ).T
    full = cells >= _WELL_COVERED * cells.max()
    wet = np.flatnonzero(full & (means > 0) & (means >= np.median(means[full])))
    if not len(wet):
        raise Unsupported("the reference has no rain in these scenes")
    patchiness = roughness[wet] / means[wet]
    return int(wet[np.argmax(patchiness) if showers else np.lexsort((patchiness, -area[wet]))[0]])


def side_by_side(comparison: FieldComparison, showers: bool) -> ReportFigure:
    """The background, the baselines, the reference and the first members of each ensemble, on one colour scale."""
    study, number = comparison.study, _chosen_scene(comparison, showers)
    scene, observed, domain = comparison.scenes[number], comparison.observed[number], study.reference.prepared.domain
    drawn = members_in(study, scene, CoarseField.read(study.background, scene), 2)
    maps = [(f"{study.background.name}\n(background)", study.background.fields(scene.case)[0, *scene.window])]
    maps += [(name.replace(" ", "\n"), drawn[name][0]) for name in (INTERPOLATION, RAINFARM) if name in drawn]
    place = len(maps)
    maps.append((f"{study.reference.name}\n(reference)", observed))
    for one in study.ensembles[:_MOST_ENSEMBLES]:
        maps += [(f"{one.name}\nmember {member}", field) for member, field in enumerate(drawn[one.name], 1)]

    lat, lon = domain.lat[scene.window[0]], domain.lon[scene.window[1]]
    rows = -(-len(maps) // (5 if is_tall(lat, lon) else 4))
    figure, grid = map_grid(lat, lon, rows, -(-len(maps) // rows), bar_height=0.6)
    scale = rain_scale(float(np.nanmax(observed)))
    for axes, (title, field) in zip(grid.flat, maps, strict=False):
        image = show(axes, lat, lon, np.where(np.isnan(observed), np.nan, field), scale)
        axes.set_title(title, fontsize=8.5)
    grid.flat[place].spines[:].set(color="black", linewidth=1.5)
    for axes in grid.flat[len(maps) :]:
        axes.set_visible(False)
    figure.colorbar(image, ax=grid, location="bottom", shrink=0.6, aspect=40, pad=0.02, format="%g", label="mm")
    when = np.datetime_as_string(scene.case.start[0], "m").replace("T", " ")
    lead = f", at a lead time of {scene.case.lead_hours[0]:g} h" if scene.case.is_forecast else ""
    return ReportFigure(
        figure,
        f"The step from {when} UTC{lead}, chosen by the reference alone. A member cannot know where each core lies, "
        "but should be hard to tell from the reference (black frame) by its texture. Grey has no data.",
    )


def _styled(entry: dict[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each method's scores and the style of its line: ensembles in colour, baselines dashed in grey."""
    styled = [
        (scores, {"label": name, "color": COLOURS[number % len(COLOURS)]})
        for number, (name, scores) in enumerate(entry["ensembles"].items())
    ]
    for (name, scores), dashes in zip(entry["baselines"].items(), (":", "--"), strict=False):
        styled.append((scores, {"label": name, "color": "0.35", "linestyle": dashes}))
    return styled


def spectra(comparison: FieldComparison) -> ReportFigure:
    """Each method's power at each wavelength, and the same over the reference's."""
    entry = comparison.scores()
    wavelengths, reference = entry["wavelengths"], entry["spectrum"]
    if not len(reference):
        raise Unsupported(f"it needs pysteps, and a grid of {LEAST_SPECTRUM_SIDE} cells each way")
    if not (reference > 0).all():
        raise Unsupported("the reference does not vary")
    figure, (power, relative) = panels(2)
    power.plot(wavelengths, reference, color="black", linewidth=2, label=entry["reference"])
    relative.axhline(1, color="black", linewidth=2)
    for scores, style in _styled(entry):
        own = np.where(scores["spectrum"] > 0, scores["spectrum"], np.nan)
        power.plot(wavelengths, own, **style)
        relative.plot(wavelengths, own / reference, **style)
    relative.set_ylim(_LEAST_RATIO, max(relative.get_ylim()[1], 2))
    for axes, label in ((power, "power of √rain (mm)"), (relative, f"power over that of {entry['reference']}")):
        axes.axvline(2 * max(comparison.study.background.coarseness), **GUIDE)
        logarithmic(axes, "xy")
        axes.set(xlabel="wavelength (cells)", ylabel=label)
        axes.invert_xaxis()
    legend(figure)
    return ReportFigure(
        figure,
        "Variance by size of feature, in single members. Right of the thin line lies what the background cannot "
        "resolve. There, a curve above the reference's is too grainy, and one below it too smooth.",
    )


def fractions_skill(comparison: FieldComparison) -> ReportFigure:
    """The fractions skill score by size of neighbourhood, at each threshold."""
    entry = comparison.scores()
    figure, grid = panels(len(entry["thresholds"]), height=2.8, sharey=True)
    for number, (axes, threshold) in enumerate(zip(grid, entry["thresholds"], strict=True)):
        for scores, style in _styled(entry):
            axes.plot(entry["windows"], scores["fss"][number], marker="o", **style)
        logarithmic(axes, "x")
        axes.set(title=f"{threshold:g} mm or more", xlabel="side of the neighbourhood (cells)", xticks=entry["windows"])
    grid[0].set_ylabel("fractions skill score")
    legend(figure)
    return ReportFigure(
        figure,
        "How well the share of cells that reach an amount agrees with the reference's, within squares of each size. "
        "1 is perfect, and 0 is no overlap. An ensemble's share is the mean of its members'.",
    )
