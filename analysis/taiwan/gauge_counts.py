"""One trained model with 10 and with all 229 non-test gauges assimilated, beside the baselines. Needs no Ray."""

import argparse
import shutil
import tempfile
from pathlib import Path

import pandas as pd

from primer_ray import Config, load_config
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.prepare.preparation import prepare
from primer_ray.verify import verify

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", help="of a trained run")
    parser.add_argument("counts", nargs="*", type=int, default=[10, 229])
    parser.add_argument("--set", action="append", default=[], metavar="KEY.PATH=VALUE", help="as for the run")
    arguments = parser.parse_args()
    for count in arguments.counts:
        with tempfile.TemporaryDirectory() as folder:
            config = with_gauges(load_config(arguments.config, arguments.set), count, Path(folder))
            prepare(config)
            write_ensemble(config, "fused", config.ensembles["fused"], folder, None, map)
            scores = verify(config)
        found = scores["ensembles"] | {name: scores["baselines"][name] for name in BASELINES}
        for name, one in found.items():
            told = (f"{key} {one[key]:.3f}" for key in ("crps", "crps_cells", "bias", "spread_skill") if one.get(key))
            print(f"{count} gauges, {name}:", ", ".join(told), flush=True)
