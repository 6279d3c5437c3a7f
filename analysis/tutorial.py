"""The pictures of docs/tutorial.md, from the folder in which its commands were run."""

import argparse
import json
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from primer_ray.verify.report.figures.figure import COLOURS, STYLE, WIDTH, ReportFigure

DAY, MONTH = "2022-04-21", "2022-04"
LABEL = {"facecolor": "white", "edgecolor": "none", "pad": 1}
RAIN: dict[str, Any] = {"cmap": "YlGnBu", "vmin": 0, "vmax": 60}


def three_maps(folder: Path, titles: list[str]) -> tuple[Figure, list[Axes]]:
    """Empty maps of the domain, with the catchments' outlines."""
    figure = Figure((WIDTH, 3.7), layout="constrained")
    maps = list(figure.subplots(1, 3, sharex=True, sharey=True))
    with rasterio.open(folder / "storm.tif") as file:
        west, south, east, north = file.bounds
    for axes, title in zip(maps, titles, strict=True):
        axes.set(title=title, xlim=(west, east), ylim=(south, north), xlabel="longitude (°E)")
        axes.set_aspect(1 / np.cos(np.radians(south + north) / 2))
        for basin in json.loads((folder / "basins.geojson").read_text())["features"]:
            outline = np.array(basin["geometry"]["coordinates"][0])
            axes.add_patch(Polygon(outline, fill=False, edgecolor=COLOURS[1], zorder=3))
            axes.text(*outline[outline[:, 1].argmax()], basin["properties"]["name"], color=COLOURS[1], bbox=LABEL)
    maps[0].set_ylabel("latitude (°N)")
    return figure, maps


def inputs(folder: Path) -> Figure:
    figure, maps = three_maps(folder, ["satellite", "reanalysis", "gauges"])
    for axes in maps[:2]:
        rain = xr.load_dataset(folder / f"simulated_{axes.get_title()}.nc")["precipitation"].sel(time=DAY)
        axes.pcolormesh(rain["lon"], rain["lat"], rain, **RAIN)
    stations = pd.read_csv(folder / "simulated_stations.csv", index_col="station")
    readings = pd.read_csv(folder / "simulated_gauges.csv", index_col="time").loc[DAY, stations.index]
    dots = maps[2].scatter(stations["lon"], stations["lat"], 25, readings, edgecolor="0.4", linewidth=0.4, **RAIN)
    figure.colorbar(dots, ax=maps, location="bottom", aspect=50, shrink=0.5, extend="max", label=f"mm on {DAY}")
    return figure


def exported_maps(folder: Path) -> Figure:
    figure, maps = three_maps(folder, ["mean", "spread", "chance of over 20 mm"])
    scales = RAIN, {"cmap": "Purples", "vmin": 0}, {"cmap": "Greens", "vmin": 0, "vmax": 1}
    with rasterio.open(folder / "storm.tif") as file:
        west, south, east, north = file.bounds
        for axes, band, scale, unit in zip(maps, file.read(), scales, ["mm", "mm", "share of members"], strict=True):
            image = axes.imshow(band, extent=(west, east, south, north), aspect=axes.get_aspect(), **scale)
            figure.colorbar(image, location="bottom", label=unit)
    return figure


def series(folder: Path) -> Figure:
    figure = Figure((WIDTH, 3), layout="constrained")
    month = pd.read_csv(folder / "basins.csv", parse_dates=["start"], index_col="start").loc[MONTH]
    for axes, (name, rain) in zip(figure.subplots(1, 2, sharey=True), month.groupby("name", sort=False), strict=True):
        axes.bar(rain.index, rain["mean"], color=COLOURS[-1], label="mean")
        axes.vlines(rain.index, rain["q0.05"], rain["q0.95"], "black", linewidth=1, label="5% to 95% of members")
        axes.set_title(name)
        axes.xaxis.set_major_formatter(DateFormatter("%d"))
        axes.set_xlabel(f"day of {MONTH}")
    figure.axes[0].set_ylabel("mm a day")
    figure.axes[1].legend()
    return figure


def draw(folder: Path, pictures: Path) -> None:
    pictures.mkdir(parents=True, exist_ok=True)
    with matplotlib.style.context(STYLE | {"figure.dpi": 100}):
        for name, figure in {"inputs": inputs, "maps": exported_maps, "series": series}.items():
            (pictures / f"{name}.png").write_bytes(ReportFigure(figure(folder), "").png(simulated=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the tutorial's commands were run")
    parser.add_argument("pictures", type=Path, help="the folder to write them in")
    draw(**vars(parser.parse_args()))
