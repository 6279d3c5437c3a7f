"""The user's own sites, such as intakes or dams, at which rain is wanted."""

import pandas as pd

from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.readers.gauges import read_stations


def read_points(path: str) -> pd.DataFrame:
    """Read a list of sites, in any form that a list of stations may have.

    Args:
        path: A table with the columns `station` (or `name`), `lat`, `lon` and, if known, `elevation`.

    Returns:
        A row for each site, in the file's order: `station` (text, unique), `lat` and `lon` in degrees, and
        `elevation` in metres (NaN if not given).

    Example:
        >>> read_points("intakes.csv")  # doctest: +SKIP
          station    lat     lon  elevation
        0    Weir  24.81  121.25      245.0
    """
    sites = read_stations(path, with_roles=False)[["station", "lat", "lon", "elevation"]]
    faults = {
        "no latitude or no longitude. Give both, or remove the row.": sites[["lat", "lon"]].isna().any(axis=1),
        "a latitude beyond 90°. Are latitude and longitude swapped?": sites["lat"].abs() > 90,
    }
    for cause, faulty in faults.items():
        if faulty.any():
            raise InputError(f"{path}: {some_of(sites['station'][faulty])}: {cause}")
    return sites
