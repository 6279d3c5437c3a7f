"""Grids of maps at true aspect, and the colour scales on them."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from primer_ray.verify.report.figures.figure import WIDTH
from primer_ray.verify.stores import cell_edges

NO_DATA = "#dfe3e8"
_TALLEST = 3.0  # inches


def extent(lat: np.ndarray, lon: np.ndarray) -> tuple[float, float, float, float]:
    """West, east, south and north edge of a grid with these cell centres."""
    lat, lon = cell_edges(lat, lon)
    return lon[0], lon[-1], lat[0], lat[-1]


def is_tall(lat: np.ndarray, lon: np.ndarray) -> bool:
    """Whether five or six maps still read well side by side."""
    return len(lat) > 1.2 * len(lon) * np.cos(np.radians(lat.mean()))


def map_grid(
    lat: np.ndarray, lon: np.ndarray, rows: int, columns: int, bar_height: float = 0.0
) -> tuple[Figure, np.ndarray]:
    """Maps on which a kilometre is as long eastwards as northwards, at the middle latitude.

    Args:
        bar_height: Inches to leave for colour bars under the maps; with none, room is left on the right.
    """
    west, east, south, north = extent(lat, lon)
    stretch = 1 / np.cos(np.radians((south + north) / 2))
    aspect = stretch * (north - south) / (east - west)
    margin = 0.7 + 0.12 * columns + (0 if bar_height else 0.9)
    width = min((WIDTH - margin) / columns, _TALLEST / aspect)
    size = (
        max(width, 1.3) * columns + margin,
        max(width * aspect, 0.8) * rows + 0.45 * rows + 0.85 + bar_height,
    )
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        axes.set(xlim=(west, east), ylim=(south, north), facecolor=NO_DATA)
        axes.set_aspect(stretch)
        axes.spines[:].set(visible=True, color="0.6", linewidth=0.6)
        # Hidden, and not just left without ticks, an inner map's axes cost the layout nothing.
        axes.xaxis.set_visible(row == rows - 1)
        axes.yaxis.set_visible(column == 0)
        if row == rows - 1:
            axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
            axes.set_xlabel("longitude (°E)")
        if column == 0:
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.set_ylabel("latitude (°N)")
    return figure, grid


def show(axes: Axes, lat: np.ndarray, lon: np.ndarray, field: np.ndarray, scale: dict) -> AxesImage:
    """Draw a field on a map; `scale` holds its `cmap` and `norm`."""
    where = extent(lat, lon)
    return axes.imshow(field, origin="lower", extent=where, aspect=axes.get_aspect(), interpolation="nearest", **scale)


def show_cover(axes: Axes, lat: np.ndarray, lon: np.ndarray, field: np.ndarray) -> None:
    """White where the field has values. That is often the land, which then shows its coast."""
    show(axes, lat, lon, np.where(np.isfinite(field), 0, np.nan), {"cmap": ListedColormap(["white"])})


def dot_size(count: int, axes: Axes) -> float:
    """In points squared: dots that together cover about a seventh of the map."""
    area = axes.bbox.width * axes.bbox.height * (72 / axes.figure.dpi) ** 2
    return float(np.clip(area / 7 / count, 2, 45))


def rain_scale(heaviest: float) -> dict:
    """Round classes of rain up to this amount, which widen as it gets heavier; white below the first."""
    levels = np.unique([float(f"{level:.1g}") for level in max(heaviest, 1) * np.linspace(0.07, 0.92, 10) ** 2.2])
    colours = colormaps["YlGnBu"](np.linspace(0.1, 1, len(levels)))
    return {
        "cmap": ListedColormap([(1, 1, 1, 1), *colours]),
        "norm": BoundaryNorm(levels, len(levels) + 1, extend="both"),
    }
