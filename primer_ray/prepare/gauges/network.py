"""Which stations are used, and for what. Nothing here looks at a reading."""

import hashlib

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from primer_ray.data.domain import Domain
from primer_ray.data.manifest import Finding, some_of
from primer_ray.data.prepared import ADDED, FITTING_ROLES, RESERVE
from primer_ray.errors import InputError

EARTH_RADIUS_KM = 6371.0
# The gauges that can witness an outage: enough to outvote a faulty one, and near enough to share a wet fortnight.
NEIGHBOURS = 8
NEIGHBOURHOOD_KM = 100.0


def _roles(stations: pd.DataFrame, holdout: float) -> np.ndarray:
    """As listed; or else the `holdout` share with the lowest hashes of their ids is `test`."""
    if (stations["role"] != "").any():
        return stations["role"].replace("", "assimilate").to_numpy(str)
    lots = [hashlib.sha256(station.encode()).hexdigest() for station in stations["station"]]
    held = min(max(round(holdout * len(lots)), holdout > 0), len(lots) - 1)
    return np.where(np.argsort(np.argsort(lots)) < held, "test", "assimilate")


def kept_roles(stations: pd.DataFrame, kept: dict[str, str], admit: bool) -> np.ndarray:
    """Roles under a trained model, which `kept` these. One that is listed overrules it.

    A new station is tested on only if it is listed so. It trains only if the model is to `admit` new data.
    """
    listed = stations["role"].to_numpy(str)
    before = stations["station"].map(kept).fillna("").to_numpy(str)
    roles = np.where(listed != "", listed, np.where(before != "", before, "assimilate"))
    if admit:
        return roles
    return np.select([(before != "") | (roles == "test"), roles == "train"], [roles, RESERVE], ADDED)


def place(name: str, stations: pd.DataFrame, domain: Domain, holdout: float) -> tuple[pd.DataFrame, list[Finding]]:
    """The stations in the domain, with role and cell, indexed by their position in the record."""
    stations = stations.reset_index(drop=True)
    known = (stations["lat"].notna() & stations["lon"].notna()).to_numpy()
    if not known.any():
        raise InputError(
            f"sources.{name}: no station has coordinates ({some_of(stations['station'])}). "
            "Set `stations` to a table with the columns station, lat and lon, and these ids in it; "
            "with `crs`, it may give x and y."
        )
    lat, lon = (stations[axis].fillna(0).to_numpy() for axis in ("lat", "lon"))
    inside = known & domain.holds(lat, lon)
    swapped = known & ~inside & domain.holds(lon, lat)
    if not inside.any():
        remedy = "Latitude and longitude look swapped: swap them." if swapped.any() else "Check both."
        raise InputError(
            f"sources.{name}: no station lies in the domain. The stations span lat {lat[known].min():g} to "
            f"{lat[known].max():g}, lon {lon[known].min():g} to {lon[known].max():g}; the domain's cells lat "
            f"{domain.lat[0]:g} to {domain.lat[-1]:g}, lon {domain.lon[0]:g} to {domain.lon[-1]:g}. {remedy}"
        )
    left_out = {
        "no coordinates": (~known, "no coordinates; add them to the `stations` table"),
        "swapped coordinates": (
            swapped,
            "latitude and longitude look swapped; swap them to keep the station",
        ),
        "outside the domain": (known & ~inside & ~swapped, "outside the domain"),
    }
    findings = [
        Finding(
            source=name,
            check=check,
            message=f"Left out {some_of(stations['station'][which])}: {why}.",
            dropped=int(which.sum()),
        )
        for check, (which, why) in left_out.items()
        if which.any()
    ]
    # Sorted, so that nothing later depends on the order of a file's rows or columns.
    kept = stations.loc[inside, ["station", "lat", "lon", "role"]].sort_values("station")
    heights = stations.reindex(index=kept.index, columns=["elevation"]).dropna(axis=1, how="all")
    row, column = domain.cell(kept["lat"], kept["lon"])
    roles = _roles(kept, holdout)
    if "assimilate" not in roles:
        message = "No station has the role `assimilate`, so no ensemble will follow these gauges."
        findings.append(Finding(source=name, check="roles", message=message))
    return kept.assign(role=roles, row=row, column=column).join(heights), findings


def witnesses(stations: pd.DataFrame) -> np.ndarray:
    """For each station, the nearest others that train, (station, NEIGHBOURS); -1 for none."""
    lat, lon = np.radians(stations[["lat", "lon"]].to_numpy(float).T)
    points = EARTH_RADIUS_KM * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    allowed = np.flatnonzero(stations["role"].isin(FITTING_ROLES))
    _, nearest = cKDTree(points[allowed]).query(points, NEIGHBOURS + 1, distance_upper_bound=NEIGHBOURHOOD_KM)
    found = np.r_[allowed, -1][nearest]
    itself = found == np.arange(len(stations))[:, None]
    return np.take_along_axis(found, np.argsort(itself, axis=1, kind="stable"), axis=1)[:, :NEIGHBOURS]
