"""Putting the folds together: a store for each ensemble, and the study that the report is made from."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import zarr

from primer_ray.config import Config
from primer_ray.cross_validation import FOLDER
from primer_ray.cross_validation.baselines import FoldBaselines, JoinedBaselines
from primer_ray.cross_validation.folds import Fold
from primer_ray.cross_validation.plan import Plan
from primer_ray.cross_validation.roles import ROLES, all_stations
from primer_ray.data import cf
from primer_ray.data.prepared import Prepared
from primer_ray.store import storage
from primer_ray.store.ensembles import FORMAT_VERSION, ROOT, attributes, ensemble_url
from primer_ray.verify import configured
from primer_ray.verify.cases import blocks
from primer_ray.verify.gauges import Gauges, prepared_gauges, withheld_gauges
from primer_ray.verify.roster import Roster, Sources
from primer_ray.verify.sites import Sites
from primer_ray.verify.stores import CELLS, POINTS, REAL_TIME, Store
from primer_ray.verify.study import Folds, Study

_SAME_IN_ALL_FOLDS = ("interval", "method", "prior", "stage", "background", "gauges")
_MEANINGS = {
    POINTS: "rain at the station, from the fold that withheld it; under sdedit, in its cell",
    CELLS: "rain in the cell that holds the station, from the same fold",
    REAL_TIME: "rain at the station without the next step's background, from the same fold",
}
_CHUNK_VALUES = 500_000


class Joined:
    """The stations of all folds, in order of name.

    Attributes:
        stores: Each fold's prepared store.
        parts: The stations that each fold withholds.
        truth: All of them, with the readings that passed the checks in their own fold.
        of_station: The number of that fold.
    """

    def __init__(self, folds: Sequence[Fold]) -> None:
        self.folds, self.stores = folds, [Prepared(fold.output) for fold in folds]
        self.parts = [withheld_gauges(store) for store in self.stores]
        names, lat, lon = (
            np.concatenate([getattr(part.sites, column) for part in self.parts]) for column in ("names", "lat", "lon")
        )
        self._order = np.argsort(names)
        self.truth = Gauges(Sites(names, lat, lon)[self._order], self._readings)
        self.of_station = np.repeat([fold.number for fold in folds], [len(one.sites) for one in self.parts])[
            self._order
        ]

    def in_order(self, by_fold: Sequence[np.ndarray], axis: int = 1) -> np.ndarray:
        """Each fold's values for its own stations, as one array for those of `truth`."""
        return np.concatenate(by_fold, axis).take(self._order, axis)

    def _readings(self, starts: np.ndarray) -> np.ndarray:
        return self.in_order([part.read(starts) for part in self.parts])

    def distance(self, sources: Sources) -> np.ndarray | None:
        """From each station to the nearest that its fold assimilates, in km; None if some fold assimilates none."""
        if not sources.gauges:
            return None
        networks = (prepared_gauges(store, sources.roles, sources.gauges) for store in self.stores)
        found = [one for one in map(configured.distance_to_gauge, self.parts, networks) if one is not None]
        return self.in_order(found, axis=0) if len(found) == len(self.parts) else None


def _create(url: str, joined: Joined, model: Store, variables: Sequence[str], about: dict[str, object]) -> bytes:
    """An empty store, with the events of one fold's. Returns its root file, without which no reader will open it."""
    cases, sites = model.cases, joined.truth.sites
    assert cases is not None
    events = {"init_time": cases.init_time, "lead_time": cases.lead} if cases.is_forecast else {"time": cases.start}
    axes = {name: np.unique(values) for name, values in events.items()}
    axes |= {"member": np.arange(model.members), "point": sites.names.astype(object)}
    others = {"point_lat": ("point", sites.lat), "point_lon": ("point", sites.lon), "lat": model.lat, "lon": model.lon}
    frame = cf.frame(axes | others, cases.interval).assign_attrs(about)
    frame["fold"] = "point", joined.of_station, {"long_name": "the fold that withheld the station, from 1"}
    storage.remove(url)
    frame.to_zarr(url, consolidated=False, zarr_format=3)
    group, shape = zarr.open_group(url, mode="r+"), tuple(map(len, axes.values()))
    for name, repeated in cf.repeated_attributes(frame.coords).items():
        group[name].attrs.update(repeated)
    for name in variables:
        group.create_array(
            name,
            shape=shape,
            chunks=(int(np.clip(_CHUNK_VALUES // np.prod(shape[1:]), 1, shape[0])), *shape[1:]),
            dtype="float32",
            fill_value=np.nan,
            dimension_names=list(axes),
            attributes={**cf.RAIN, **cf.placement(axes), "long_name": _MEANINGS[name]},
        )
    with warnings.catch_warnings(action="ignore"):  # that consolidated metadata is not in the Zarr 3 standard yet
        zarr.consolidate_metadata(url)
    root = storage.read_bytes(storage.join(url, ROOT))
    storage.remove(storage.join(url, ROOT))
    return root


def _join_ensemble(config: Config, name: str, joined: Joined) -> Store:
    """Write `NAME.zarr` from the folds' stores."""
    url = storage.join(config.output, FOLDER, f"{name}.zarr")
    stores = [Store(ensemble_url(fold.output, name)) for fold in joined.folds]
    first, parts = stores[0], list(zip(stores, (part.sites for part in joined.parts), strict=True))
    variables = [POINTS, CELLS, *[REAL_TIME] * all(store.has_real_time for store in stores)]
    about = {key: first.attributes[key] for key in _SAME_IN_ALL_FOLDS if key in first.attributes} | {
        "title": f"PRIMER ensemble {name}, cross-validated" + (", from simulated data" if config.simulated else ""),
        "format_version": FORMAT_VERSION,
        "folds": len(stores),
        "config": config.model_dump_json(),
    }
    root = _create(url, joined, first, variables, about)
    arrays = {variable: zarr.open_array(url, path=variable, mode="r+") for variable in variables}
    count, *shape = arrays[POINTS].shape
    assert first.cases is not None
    each = len(first.cases) // count  # a forecast's lead times, or one
    for block in blocks(count, int(np.prod(shape))):
        cases = first.cases[block.start * each : block.stop * each]
        found = {CELLS: [store.at_cells(cases, sites) for store, sites in parts]}
        found[POINTS] = [
            store.with_points(cells, cases, sites) for (store, sites), cells in zip(parts, found[CELLS], strict=True)
        ]
        if REAL_TIME in arrays:
            found[REAL_TIME] = [store.at_points(REAL_TIME, cases, sites) for store, sites in parts]
        for variable, by_fold in found.items():
            arrays[variable][block] = joined.in_order(by_fold).mT.reshape(-1, *shape)
    storage.write_bytes(storage.join(url, ROOT), root)
    return Store(url)


def _remove_earlier_stores(folder: str) -> None:
    """Those of ensembles that the config no longer has would pass for part of this cross-validation."""
    for name in storage.names_in(folder):
        if name.endswith(".zarr") and "folds" in attributes(storage.join(folder, name)):
            storage.remove(storage.join(folder, name))


def _evidence_notes(prepared: Prepared, joined: Joined, plan: Plan, sources: Mapping[str, Sources]) -> list[str]:
    """For each ensemble whose folds assimilate fewer stations than it does itself, a sentence that says so."""
    notes = []
    for name, own in sources.items():
        if own.gauges:
            usual = len(prepared.stations(own.gauges, prepared.assimilated_roles(plan.specs[name])))
            fewer = round(float(np.mean([len(store.stations(own.gauges, own.roles)) for store in joined.stores])))
            if fewer < usual:
                notes.append(
                    f"{name} assimilates {usual:,} stations, and in a fold about {fewer:,}, so its scores here err on "
                    "the poor side. More folds would narrow that gap."
                )
    return notes


def joined_study(
    config: Config, plan: Plan, folds: Sequence[Fold], baselines: Mapping[Sources, Sequence[FoldBaselines]]
) -> Study:
    """Write each ensemble's `NAME.zarr`, and return the study that scores every station from its own fold."""
    prepared, joined = Prepared(config.output), Joined(folds)
    sources = {name: Sources.of(spec, joined.stores) for name, spec in plan.specs.items()}
    roster = Roster(list(sources.values()), lambda one: JoinedBaselines(baselines[one]))
    _remove_earlier_stores(storage.join(config.output, FOLDER))
    ensembles = []
    for name, spec in plan.specs.items():
        store, own = _join_ensemble(config, name, joined), sources[name]
        ensemble = configured.stored_ensemble(prepared, name, spec, store, plan.cases[name], roster.baselines(own))
        ensembles.append(replace(ensemble, distance=joined.distance(own)))
    counts = [all_stations(store)["role"].value_counts() for store in joined.stores]
    return Study(
        interval=prepared.manifest.interval,
        ensembles=configured.with_references(ensembles, prepared),
        truth=joined.truth,
        notes=[
            *_evidence_notes(prepared, joined, plan, sources),
            *configured.skipped_notes(plan.skipped),
            *configured.unmatched_notes(ensembles),
        ],
        findings=[finding.model_dump() for finding in prepared.manifest.findings],
        simulated=config.simulated,
        folds=Folds(joined.of_station, [{role: int(one.get(role, 0)) for role in ROLES} for one in counts]),
    )
