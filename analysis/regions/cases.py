"""The benchmark's cases: short records, few gauges and corners, cut from real regions and simulated climates.

A case never holds a region's test stations or its test period. Its own test stations and steps are cut from the
rest, so that a choice made here leaves the region's final figure untouched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from primer_ray import load_config
from primer_ray.simulation import simulate

Spans = list[list[str]]
_MOST_TEST_STATIONS = 60


@dataclass(frozen=True)
class Case:
    """One cut of a region.

    Attributes:
        region: A folder of the data with a `primer.yaml`, or a simulated region.
        gauges: How many stations train and are assimilated. The others, up to 60, are scored.
        periods: From the spans of the region's training and validation periods, in order, to the case's own.
        corner: Which stations to keep, as a query on `lat` and `lon`.
    """

    region: str
    background: str
    gauges: int
    periods: Callable[[Spans], dict[str, Spans]]
    corner: str = "lat == lat"
    simulated: bool = False


def dated(train: str, validate: str, *test: str) -> Callable[[Spans], dict[str, Spans]]:
    """Periods that are given as `first last`."""
    return lambda _: {"train": [train.split()], "validate": [validate.split()], "test": [one.split() for one in test]}


def dealt(pattern: str) -> Callable[[Spans], dict[str, Spans]]:
    """The spans dealt out in turn: `t` trains, `v` validates and `s` is scored."""
    names = {"t": "train", "v": "validate", "s": "test"}
    return lambda spans: {
        name: [span for number, span in enumerate(spans) if pattern[number % len(pattern)] == letter]
        for letter, name in names.items()
    }


CASES = {
    "taiwan, 3 years, 72 gauges": Case(
        "taiwan", "early", 72, dated("2015-01-01 2017-06-30", "2017-07-01 2017-12-31", "2018-01-01 2018-12-31")
    ),
    "taiwan, 1 year, 10 gauges": Case(
        "taiwan", "early", 10, dated("2015-01-01 2015-12-31", "2016-01-01 2016-06-30", "2016-07-01 2017-12-31")
    ),
    "taiwan, a summer, 30 gauges": Case(
        "taiwan",
        "early",
        30,
        dated("2016-05-01 2016-07-31", "2016-08-01 2016-08-31", "2016-09-01 2016-10-15", "2017-05-01 2017-10-15"),
    ),
    "taiwan, a dry winter, a corner": Case(
        "taiwan",
        "early",
        30,
        dated("2015-11-01 2016-02-15", "2016-02-16 2016-03-20", "2016-11-01 2017-04-15", "2017-11-01 2018-04-15"),
        "lat < 24 and lon < 120.9",
    ),
    "germany, 90 gauges": Case("south_germany", "era5", 90, dealt("ttstvtst")),
    "germany, 30 gauges": Case("south_germany", "era5", 30, dealt("tsttvtst")),
    "germany, 12 weeks, 10 gauges": Case("south_germany", "era5", 10, dealt("tssstssssvsss")),
    "africa, 22 gauges": Case(
        "east_africa",
        "day1",
        22,
        dated(
            "2010-09-01T12:00 2010-11-14T12:00",
            "2010-11-15T12:00 2010-12-09T12:00",
            "2010-12-10T12:00 2011-03-31T12:00",
        ),
    ),
    "radar, 10 gauges": Case("radar", "coarse", 10, dealt("tstvs")),
    "radar, 30 gauges": Case("radar", "coarse", 30, dealt("sttvts")),
    "simulated desert, a winter": Case(
        "desert",
        "satellite",
        25,
        dated("2021-01-01 2021-04-15", "2021-04-16 2021-05-20", "2021-06-01 2022-12-31"),
        simulated=True,
    ),
    "simulated temperate, a month": Case(
        "demo",
        "satellite",
        15,
        dated("2021-03-01 2021-03-28", "2021-03-29 2021-04-07", "2021-04-08 2021-12-31"),
        simulated=True,
    ),
}


def write_case(case: Case, data: Path, folder: Path) -> Path:
    """Write the case's station list and config into a folder, and return the config's path."""
    folder.mkdir(parents=True, exist_ok=True)
    home = folder / "simulated" if case.simulated else data / case.region
    whole = load_config(simulate(str(home), case.region) if case.simulated else home / "primer.yaml")
    stations = pd.read_csv(whole.sources["gauges"].stations, dtype={"station": str}).query(case.corner)
    stations = stations[stations["role"] != "test"] if "role" in stations else stations
    stations = stations.sample(frac=1, random_state=case.gauges).head(case.gauges + _MOST_TEST_STATIONS)
    stations["role"] = np.where(np.arange(len(stations)) < case.gauges, "assimilate", "test")
    stations.to_csv(folder / "stations.csv", index=False)

    sources: dict[str, Any] = {
        name: whole.sources[name].model_dump(mode="json", exclude_defaults=True) for name in (case.background, "gauges")
    }
    sources["gauges"]["stations"] = "stations.csv"
    if (home / "elevation.nc").exists():
        sources["elevation"] = {"path": str((home / "elevation.nc").resolve())}
    given = whole.periods.model_dump(mode="json")
    config = {
        "output": ".",
        "sources": sources,
        "domain": whole.domain and whole.domain.model_dump(mode="json"),
        "periods": case.periods(sorted(given["train"] + given["validate"])),
        "simulated": case.simulated,
        "model": {"diffusion": False},
    }
    (folder / "primer.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "primer.yaml"
