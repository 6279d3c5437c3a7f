"""Dealing the stations out to folds, and their roles in each. Nothing here looks at a reading."""

from hashlib import sha256

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from primer_ray.data.prepared import ADDED, FITTING_ROLES, RESERVE, Prepared
from primer_ray.errors import InputError
from primer_ray.verify.sites import Sites

ROLES = ("test", *FITTING_ROLES)
_LATE_ROLES = {ADDED: "assimilate", RESERVE: "train"}  # a fold is trained anew, so it knows no late stations
# Stations this close, in km, are often one gauge under two names, and would give each other away.
SAME_PLACE = 0.1


def all_stations(prepared: Prepared) -> pd.DataFrame:
    """Those of every gauge source: `source`, `station`, `lat`, `lon` and `role`."""
    names = prepared.manifest.names("gauges")
    if not names:
        raise InputError("Cross-validation withholds gauges, and the config has none. Add a source of gauges.")
    tables = [prepared.stations(name, (*ROLES, *_LATE_ROLES)).assign(source=name) for name in names]
    tables = [table.replace({"role": _LATE_ROLES}) for table in tables]
    return pd.concat(tables, ignore_index=True)[["source", "station", "lat", "lon", "role"]]


def _places(stations: pd.DataFrame) -> np.ndarray:
    """A number for each station, which those at the same place share."""
    sites = Sites(*(stations[column].to_numpy() for column in ("station", "lat", "lon")))
    first, second = KDTree(sites.points).query_pairs(SAME_PLACE, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(sites), len(sites)))
    return connected_components(links, directed=False)[1]


def deal(stations: pd.DataFrame, count: int) -> pd.DataFrame:
    """The stations, shuffled, with the `fold` that withholds each, from 1.

    They are dealt like cards, by source and role, so every fold gets its share of each. The order comes from the ids.
    """
    lots = [sha256(f"fold {station}".encode()).hexdigest() for station in stations["station"]]
    shuffled = stations.assign(lot=lots).sort_values(["source", "role", "lot"]).drop(columns="lot")
    turn, places = pd.factorize(_places(shuffled))
    if len(places) < count:
        remedy = f"Use --folds {len(places)} or fewer." if len(places) > 1 else "It needs at least two."
        raise InputError(f"The gauges stand at {len(places)} place(s), too few for {count} folds. {remedy}")
    dealt = shuffled.assign(fold=turn % count + 1)
    for source, folds in dealt.groupby("source")["fold"]:
        if folds.nunique() == 1:
            raise InputError(
                f"sources.{source}: one fold would withhold all of its {len(folds)} station(s), and leave the model "
                "none to learn that source from. List them with another source's gauges, or leave the source out."
            )
    return dealt


def roles_in(dealt: pd.DataFrame, fold: int) -> pd.DataFrame:
    """The stations with their roles in one fold, whose ensembles are to have as much evidence as the user's.

    The fold's own are tested, and the others keep their roles. The user's test stations take the places of the
    withheld ones that were assimilated; any that are left over are trained on alone.
    """
    roles = dealt["role"].where(dealt["fold"] != fold, "test")
    for _, own in dealt.groupby("source"):
        withheld = own["fold"] == fold
        spare = own.index[(own["role"] == "test") & ~withheld]
        vacant = ((own["role"] == "assimilate") & withheld).sum() if (own["role"] != "test").any() else len(spare)
        roles[spare] = np.where(np.arange(len(spare)) < vacant, "assimilate", "train")
    return dealt.assign(role=roles)
