"""One trained model with 10 and with all 229 non-test gauges assimilated, beside the baselines. Needs no Ray."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from primer_ray import Config, load_config
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.prepare.preparation import prepare
from primer_ray.verify import verify
from primer_ray.verify.baselines import Baselines
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.scores import fair_crps
from primer_ray.verify.sites import Sites

BASELINES = ("boosting", "forest", "kriging")


def with_gauges(config: Config, count: int, folder: Path) -> Config:
    """The study with `count` stations assimilated, spaced evenly through the table."""
    stations = pd.read_csv(config.sources["gauges"].stations or "")
    others = stations.index[stations["role"] != "test"]
    stations.loc[others, "role"] = "train"
    stations.loc[others[[(2 * n + 1) * len(others) // (2 * count) for n in range(count)]], "role"] = "assimilate"
    stations.to_csv(folder / "stations.csv", index=False)
    shutil.copytree(Path(config.output, "model"), folder / "model")
    gauges = config.sources["gauges"].model_copy(update={"stations": str(folder / "stations.csv")})
    changes = {"sources": config.sources | {"gauges": gauges}, "ensembles": {"fused": config.ensembles["fused"]}}
    return config.model_copy(update={"output": str(folder), **changes})


def as_maps(config: Config) -> dict[str, float]:
    """The baselines' CRPS if each station takes the value at the centre of its cell, as it would from a map."""
    prepared, fused = Prepared(config.output), config.ensembles["fused"]
    baselines = Baselines(prepared, fused.backgrounds, fused.gauges, config.seed)
    truth = prepared_gauges(prepared, ["test"])
    assert baselines.background
    assert truth
    rows, columns = prepared.domain.cell(truth.sites.lat, truth.sites.lon)
    centres = Sites(truth.sites.names, prepared.domain.lat[rows], prepared.domain.lon[columns])
    cases = baselines.background.cases("test")
    errors = {kind: fair_crps(baselines.draw(kind, cases, centres), truth.read(cases.start)) for kind in BASELINES}
    return {f"{kind} on the grid": float(np.nanmean(error)) for kind, error in errors.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", help="of a trained run")
    parser.add_argument("counts", nargs="*", type=int, default=[10, 229])
    arguments = parser.parse_args()
    for count in arguments.counts:
        with tempfile.TemporaryDirectory() as folder:
            config = with_gauges(load_config(arguments.config), count, Path(folder))
            prepare(config)
            write_ensemble(config, "fused", config.ensembles["fused"], folder, None, map)
            scores, mapped = verify(config), as_maps(config)
        found = scores["ensembles"] | {name: scores["baselines"][name] for name in BASELINES}
        crps = {name: one["crps"] for name, one in found.items()} | mapped
        crps["fused on the grid"] = found["fused"]["crps_cells"]
        print(f"{count} gauges:", ", ".join(f"{name} {value:.3f}" for name, value in crps.items()), flush=True)
