"""Rain gauges for verification: stations together with their readings."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from primer_ray.data.prepared import Prepared
from primer_ray.verify.sites import Sites


@dataclass(frozen=True)
class Gauges:
    """A set of stations, and the means to read them.

    Attributes:
        read: From the starts of intervals to readings in mm, (step, site); NaN where there is none.
    """

    sites: Sites
    read: Callable[[np.ndarray], np.ndarray]


def prepared_gauges(prepared: Prepared, roles: Collection[str], source: str | None = None) -> Gauges | None:
    """The stations with these roles, of one source or of all; None if there is none.

    Where the study has several gauge sources, a station is named `source/station`.
    """
    every = prepared.manifest.names("gauges")
    tables = {name: prepared.stations(name, roles) for name in every if source in (None, name)}
    tables = {name: table for name, table in tables.items() if len(table)}
    if not tables:
        return None
    prefix = {name: f"{name}/" if len(every) > 1 else "" for name in tables}
    names = [f"{prefix[name]}{station}" for name, table in tables.items() for station in table["station"]]
    places = pd.concat(tables.values())
    height = np.concatenate([prepared.heights(name, roles) for name in tables])
    sites = Sites(np.array(names), places["lat"].to_numpy(float), prepared.domain.unwrap(places["lon"]), height)

    def read(starts: np.ndarray) -> np.ndarray:
        return np.hstack([prepared.gauges(name, prepared.steps_at(starts), roles) for name in tables])

    return Gauges(sites, read)


def withheld_gauges(fold: Prepared) -> Gauges:
    """The test stations of a fold of cross-validation, which always has some."""
    gauges = prepared_gauges(fold, ["test"])
    assert gauges is not None
    return gauges
