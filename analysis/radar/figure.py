"""The README's figure of downscaled radar, from a finished run: members beside the truth, in two kinds of rain."""

import argparse

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from primer_ray import load_config
from primer_ray.data.prepared import Prepared
from primer_ray.store.ensembles import ensemble_url

LEVELS = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 4]


def chosen_steps(radar: np.ndarray) -> dict[str, int]:
    """By the radar alone: the most widely wet step, and the patchiest of the wettest tenth."""
    radar = np.nan_to_num(radar)
    means, roughness = radar.mean((1, 2)), (np.diff(np.sqrt(radar)) ** 2).mean((1, 2))
    wet = np.flatnonzero(means >= np.quantile(means, 0.9))
    widespread = (radar >= 0.1).sum((1, 2)).argmax()
    return {"widespread rain": int(widespread), "showers": int(wet[(roughness[wet] / means[wet]).argmax()])}


def draw(output: str) -> Figure:
    prepared = Prepared(output)
    steps = prepared.steps("test")
    radar, coarse = (prepared.background(name, steps) for name in ("radar", "coarse"))
    members = xr.open_zarr(ensemble_url(output, "corrected"))["precipitation"].sel(time=prepared.times[steps])
    figure = Figure(figsize=(9.5, 4.9), layout="constrained")
    grid = figure.subplots(2, 5, subplot_kw={"xticks": [], "yticks": []})
    colours = colormaps["YlGnBu"].with_extremes(under="white")
    for row, (weather, step) in zip(grid, chosen_steps(radar).items(), strict=True):
        fields = {"given: cells of 12 km": coarse[step], "radar: cells of 2 km": radar[step]}
        fields |= {f"member {number + 1}": members[step, number].to_numpy() for number in range(3)}
        for axes, (title, field) in zip(row, fields.items(), strict=True):
            image = axes.imshow(field, colours, BoundaryNorm(LEVELS, 256, extend="max"), origin="lower")
            axes.set_title(title if axes in grid[0] else "", fontsize=10)
        row[0].set_ylabel(weather)
    figure.colorbar(image, ax=grid, label="mm in 15 minutes", shrink=0.8, pad=0.01, format="%g")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("image")
    arguments = parser.parse_args()
    draw(load_config(arguments.config).output).savefig(arguments.image, dpi=100)
