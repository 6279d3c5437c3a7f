"""The README's figure, from a finished run: the day of Typhoon Bailu, and the year's scores."""

import argparse

import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from primer_ray import load_config
from primer_ray.data.prepared import Prepared
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url

DAY = np.datetime64("2019-08-24")
LEVELS = [1, 5, 10, 25, 50, 100, 150, 200, 300]
BARS = {
    "raw": "raw IMERG",
    "kriging": "kriging",
    "forest": "random forest",
    "boosting": "gradient boosting",
    "fused": "PRIMER",
}


def draw(output: str) -> Figure:
    prepared, roles = Prepared(output), ("test", "assimilate")
    domain, stations = prepared.domain, prepared.stations("gauges", roles)
    steps = prepared.steps_at(np.array([DAY]))
    members = xr.open_zarr(ensemble_url(output, "fused"))["precipitation"].sel(time=DAY)
    readings = prepared.gauges("gauges", steps, roles)[0]
    raw = prepared.background("early", steps)[0]

    figure = Figure(figsize=(11.5, 3.5), layout="constrained")
    *maps, bars = figure.subplots(1, 5, width_ratios=[1, 1, 1, 1, 1.5])
    colours = {"cmap": "YlGnBu", "norm": BoundaryNorm(LEVELS, 256, extend="both")}
    panels = {f"IMERG, {DAY}": raw, "member 1": members[0], "member 2": members[1]}
    for axes, (title, field) in zip(maps, panels.items(), strict=False):
        mesh = axes.pcolormesh(domain.lon, domain.lat, field, **colours)
        axes.set_title(title, fontsize=10)
    maps[3].pcolormesh(domain.lon, domain.lat, np.where(np.isfinite(raw), 0.08, np.nan), cmap="Greys", vmin=0, vmax=1)
    for role, marker in zip(roles, "o^", strict=True):
        own = (stations["role"] == role).to_numpy()
        maps[3].scatter(
            *stations.loc[own, ["lon", "lat"]].to_numpy().T,
            22,
            readings[own],
            marker=marker,
            edgecolors="0.3",
            linewidths=0.4,
            **colours,
        )
    maps[3].set_title("gauges: ▲ given, ● test", fontsize=10)
    for axes in maps:
        axes.set(aspect=1 / domain.aspect, xlabel="°E")
        axes.tick_params(labelleft=axes is maps[0], labelsize=8)
    maps[0].set_ylabel("°N")
    figure.colorbar(mesh, ax=maps, label="mm a day", shrink=0.8, pad=0.01)

    scores = storage.read_json(storage.join(output, "report", "scores.json"))
    crps = [(scores["ensembles"] | scores["baselines"])[name]["crps"] for name in BARS]
    bars.bar_label(bars.barh(list(BARS.values()), crps, color=["0.7"] * 4 + ["#225ea8"]), fmt="%.2f", padding=3)
    bars.set_title("2019, at the test gauges", fontsize=10)
    bars.set(xlabel="CRPS, mm a day\n(lower is better)", xlim=(0, 1.2 * max(crps)))
    bars.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("image")
    arguments = parser.parse_args()
    draw(load_config(arguments.config).output).savefig(arguments.image, dpi=110)
