"""A fold is a run in an output folder of its own. It borrows all that has seen no gauge: the grids, and stage 1."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import pandas as pd

from primer_ray.config import Config, Ensemble
from primer_ray.cross_validation import FOLDER
from primer_ray.cross_validation.roles import roles_in
from primer_ray.data.manifest import Manifest, manifest_url, read_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.prepare.gauges import prepare_gauges
from primer_ray.readers import open_input
from primer_ray.readers.record import GaugeRecord
from primer_ray.store import storage
from primer_ray.store.lock import claim
from primer_ray.store.paths import read_record, record_url, weights_url
from primer_ray.tasks import Mapper

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fold:
    """One fold, prepared.

    Attributes:
        number: From 1, of `count`.
        config: The user's, with the fold's folder as its output, and the ensembles that are scored.
    """

    number: int
    count: int
    config: Config
    manifest: Manifest

    def __str__(self) -> str:
        return f"fold {self.number} of {self.count}"

    @property
    def output(self) -> str:
        return self.config.output


def _prepare(
    config: Config, layout: Manifest, stations: pd.DataFrame, opened: Callable[[str], GaugeRecord], mapper: Mapper
) -> Manifest:
    """Check the gauges from their files again: a station that is withheld must not vouch for its neighbours."""
    storage.remove(manifest_url(config.output))
    entries = dict(layout.sources)
    for name in layout.names("gauges"):
        record, roles = opened(name), stations[stations["source"] == name].set_index("station")["role"]
        # Those that the run does not use, such as any outside the domain, are left out again whatever their role.
        record = record.with_roles(record.stations["station"].map(roles).fillna("test").to_numpy(str))
        entries[name], _ = prepare_gauges(name, record, layout, config, mapper)
    manifest = layout.model_copy(update={"sources": entries})
    storage.write_json(manifest_url(config.output), manifest.model_dump(mode="json"))
    return manifest


def prepare_folds(
    config: Config, prepared: Prepared, dealt: pd.DataFrame, ensembles: dict[str, Ensemble], mapper: Mapper
) -> list[Fold]:
    """Give each fold its prepared store, unless it has one for these inputs and roles."""

    @cache
    def opened(name: str) -> GaugeRecord:
        record = open_input(config.sources[name], name, config.holdout, mapper)
        assert isinstance(record, GaugeRecord)
        return record

    folds, count = [], int(dealt["fold"].max())
    for number in range(1, count + 1):
        output = storage.join(config.output, FOLDER, "folds", f"{number}-of-{count}")
        own, stations = config.model_copy(update={"output": output, "ensembles": ensembles}), roles_in(dealt, number)
        inputs = storage.fingerprint(prepared.manifest.model_dump(mode="json"), stations.to_csv(), config.output)
        manifest = read_manifest(output)
        if manifest is None or manifest.inputs != inputs:
            logger.info("Preparing the gauges of fold %d of %d", number, count)
            layout = prepared.manifest.model_copy(update={"inputs": inputs, "fold_of": config.output, "findings": []})
            manifest = _prepare(own, layout, stations, opened, mapper)
        folds.append(Fold(number, count, own, manifest))
    return folds


def lend_stage_1(output: str, fold: Fold) -> None:
    """Copy a run's finished stage 1 into a fold. The record goes last, as it does in training."""
    if read_record(fold.output, 1) == read_record(output, 1):
        return
    claim(fold.output, "model")
    storage.remove(record_url(fold.output, 1))
    for url in (weights_url, record_url):
        storage.write_bytes(url(fold.output, 1), storage.read_bytes(url(output, 1)))
