"""Read, check and align all sources into the prepared store. What has not changed is left as it is."""

import logging
from functools import cached_property

from primer_ray.config import Config
from primer_ray.data.choices import Choices
from primer_ray.data.manifest import Entry, Finding, Manifest, manifest_url, read_manifest, write_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.data.writing import series_url
from primer_ray.prepare.comparison import CHECKS, compare_sources
from primer_ray.prepare.forecasts import prepare_forecast
from primer_ray.prepare.gauges import prepare_gauges
from primer_ray.prepare.grids import prepare_grid
from primer_ray.prepare.layout import plan
from primer_ray.prepare.static import prepare_static
from primer_ray.prepare.unchanged import remember, unchanged
from primer_ray.readers import open_input
from primer_ray.readers.grids.known import KnownFiles
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import GaugeRecord, Record
from primer_ray.store import storage
from primer_ray.store.inputs import input_versions, inputs_fingerprint
from primer_ray.tasks import Mapper

logger = logging.getLogger(__name__)


class _Input:
    """One source on its way to the store. Its files are opened only if there is need."""

    def __init__(self, config: Config, name: str, versions: dict[str, str], mapper: Mapper) -> None:
        self._config, self._name, self._mapper = config, name, mapper
        settings = storage.fingerprint(config.sources[name].model_dump(exclude={"path"}, exclude_defaults=True))
        self._versions = {url: settings + version for url, version in versions.items()}
        self._version = storage.fingerprint(list(self._versions.items()), config.holdout)
        self._unchanged = unchanged(config.output, name, self._version)

    @cached_property
    def _opened(self) -> Record | StaticMap:
        config = self._config
        known = KnownFiles(storage.join(config.output, "prepared", f".{self._name}.files.json"), self._versions)
        opened = open_input(config.sources[self._name], self._name, config.holdout, self._mapper, known)
        known.save()
        return opened

    @property
    def record(self) -> Record | None:
        """Its times and places; None for a static field."""
        if self._unchanged:
            return self._unchanged.outline
        return self._opened if isinstance(self._opened, Record) else None

    def prepare(self, layout: Manifest, choices: Choices | None) -> tuple[Entry, list[Finding]]:
        if self._unchanged and (outcome := self._unchanged.reused(layout, choices)):
            return outcome
        name, record, output = self._name, self._opened, self._config.output
        logger.info("Preparing %s (%s, %s)", name, record.kind, record.variable)
        if isinstance(record, StaticMap):
            entry, found = prepare_static(name, record, layout.domain, output)
        elif isinstance(record, GaugeRecord):
            entry, found = prepare_gauges(name, record, layout, self._config, self._mapper, choices)
        else:
            assert isinstance(record, GridRecord)
            write = prepare_forecast if record.kind == "forecast" else prepare_grid
            entry, found = write(name, record, layout, output, self._mapper, self._versions, choices)
        outcome = entry, [Finding(source=name, check="reading", message=note) for note in record.notes] + found
        if isinstance(record, StaticMap | GaugeRecord):
            remember(series_url(output, name), record, self._version, layout, choices, outcome)
        return outcome


def _scored(manifest: Manifest) -> dict[str, str]:
    return {name: entry.scored_digest for name, entry in manifest.sources.items()}


def prepare(config: Config, mapper: Mapper = map, choices: Choices | None = None) -> Manifest:
    """Bring `<output>/prepared` up to date. The manifest goes last, so a store that has one is whole.

    Args:
        config: The study.
        mapper: Shares out the reading.
        choices: Those of a trained model, to hold to.
    """
    versions = input_versions(config)  # before reading: a file that changes meanwhile is then read again
    inputs = {name: _Input(config, name, versions[name], mapper) for name in config.sources}
    records = {name: record for name, one in inputs.items() if (record := one.record) is not None}
    layout, before = plan(config, records, choices), read_manifest(config.output)

    storage.remove(manifest_url(config.output))
    entries, findings = {}, list(layout.findings)
    for name, one in inputs.items():
        entries[name], found = one.prepare(layout, choices if layout.choices else None)
        findings += found

    # The store is whole now, but counts as up to date only once it has been checked and has its `inputs`.
    manifest = layout.model_copy(update={"sources": entries, "choices": choices.digest if choices else ""})
    write_manifest(config.output, manifest)
    if before and before.inputs and _scored(before) == _scored(manifest):  # a few more steps change no verdict
        findings += [finding for finding in before.findings if finding.check in CHECKS]
    else:
        findings += compare_sources(Prepared(config.output), records)
    manifest = manifest.model_copy(update={"inputs": inputs_fingerprint(config, versions), "findings": findings})
    write_manifest(config.output, manifest)
    return manifest
