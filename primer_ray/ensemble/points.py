"""The points at which an ensemble is drawn besides its grid: the test stations, and the user's own sites."""

import numpy as np
import pandas as pd

from primer_ray.config import Ensemble
from primer_ray.data.domain import Domain
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.evidence import Places
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.sampler import EnsembleSampler
from primer_ray.errors import InputError
from primer_ray.readers.points import read_points

COLUMNS = ["station", "lat", "lon", "elevation"]


def places_of(table: pd.DataFrame, domain: Domain) -> Places:
    """A table with `lat`, `lon` and perhaps `elevation`, as positions in the domain."""
    height = table.reindex(columns=["elevation"])["elevation"].to_numpy(float)
    return Places(domain.locate(table["lat"], table["lon"]), height)


def check_points(table: pd.DataFrame, domain: Domain) -> None:
    """Refuse points that lie outside the domain, or share a name."""
    if len(outside := table[~domain.holds(table["lat"], table["lon"])]):
        first = outside.iloc[0]
        more = f" (and {len(outside) - 1:,} more)" if len(outside) > 1 else ""
        raise InputError(
            f"points: {first['station']!r} at lat {first['lat']:g}, lon {first['lon']:g}{more} lies outside the "
            f"domain, whose cells span lat {domain.lat[0]:g} to {domain.lat[-1]:g}, lon {domain.lon[0]:g} to "
            f"{domain.lon[-1]:g}. Correct it, or leave it out."
        )
    if len(twice := table.loc[table["station"].duplicated(), "station"]):
        raise InputError(f"points: {twice.iloc[0]!r} names two places, counting the test stations. Rename one.")


def ensemble_points(prepared: Prepared, spec: Ensemble, method: SamplingMethod) -> pd.DataFrame:
    """The test stations, named as in the report, and then those of `spec.points` that are not among them."""
    if method.method != "conditional":
        return pd.DataFrame(columns=COLUMNS)
    sources = prepared.manifest.names("gauges")
    tables = [prepared.stations(name, ["test"]).reindex(columns=COLUMNS) for name in sources]
    if len(sources) > 1:
        tables = [one.assign(station=f"{name}/" + one["station"]) for name, one in zip(sources, tables, strict=True)]
    if spec.points:
        tables.append(read_points(spec.points)[COLUMNS])
    table = pd.concat(tables, ignore_index=True)
    table["lon"] = prepared.domain.unwrap(table["lon"])
    same = pd.DataFrame({"station": table["station"], **{axis: np.round(table[axis], 5) for axis in ("lat", "lon")}})
    table = table[~same.duplicated()]
    check_points(table, prepared.domain)
    return table


def narrowed(prepared: Prepared, sampler: EnsembleSampler, method: SamplingMethod) -> EnsembleSampler:
    """In a fold of cross-validation, the sampler of just the cells that hold test stations: no other is scored.

    Only the marginals and the copula allow that. The diffusion makes each cell depend on those around it.
    """
    if not prepared.manifest.fold_of or method.method != "conditional" or sampler.metadata.diffusion:
        return sampler
    cells = np.zeros(prepared.domain.shape, bool)
    for name in prepared.manifest.names("gauges"):
        cells[*prepared.positions(name, ["test"]).astype(int).T] = True
    if not (cells & sampler.mask.cpu().numpy()).any():
        return sampler
    return EnsembleSampler(sampler.metadata, sampler.networks, cells)
