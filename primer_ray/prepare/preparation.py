"""Read, check and align all sources into the prepared store."""

import logging

from primer_ray.config import Config
from primer_ray.data.manifest import Entry, Finding, Manifest, manifest_url
from primer_ray.data.prepared import Prepared
from primer_ray.prepare.comparison import compare_sources
from primer_ray.prepare.forecasts import prepare_forecast
from primer_ray.prepare.gauges import prepare_gauges
from primer_ray.prepare.grids import prepare_grid
from primer_ray.prepare.layout import plan
from primer_ray.prepare.static import prepare_static
from primer_ray.readers import open_input
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.record import GaugeRecord, Record
from primer_ray.store import storage
from primer_ray.store.inputs import inputs_fingerprint
from primer_ray.tasks import Mapper

logger = logging.getLogger(__name__)


def _prepare_source(
    name: str, record: Record | StaticMap, layout: Manifest, config: Config, mapper: Mapper
) -> tuple[Entry, list[Finding]]:
    if isinstance(record, StaticMap):
        return prepare_static(name, record, layout.domain, config.output)
    if isinstance(record, GaugeRecord):
        return prepare_gauges(name, record, layout, config, mapper)
    assert isinstance(record, GridRecord)
    write = prepare_forecast if record.kind == "forecast" else prepare_grid
    return write(name, record, layout, config.output, mapper)


def _publish(manifest: Manifest, output: str) -> None:
    storage.write_json(manifest_url(output), manifest.model_dump(mode="json"))


def prepare(config: Config, mapper: Mapper = map) -> Manifest:
    """Write `<output>/prepared`. The manifest goes last, so a store that has one is whole."""
    inputs = inputs_fingerprint(config)  # before reading: a file that changes meanwhile is then read again
    opened = {name: open_input(source, name, config.holdout, mapper) for name, source in config.sources.items()}
    records = {name: record for name, record in opened.items() if isinstance(record, Record)}
    layout = plan(config, records)

    storage.remove(manifest_url(config.output))
    entries, findings = {}, list(layout.findings)
    for name, record in opened.items():
        logger.info("Preparing %s (%s, %s)", name, record.kind, record.variable)
        entries[name], found = _prepare_source(name, record, layout, config, mapper)
        findings += [Finding(source=name, check="reading", message=note) for note in record.notes] + found

    # The store is whole now, but counts as up to date only once it has been checked and has its `inputs`.
    _publish(layout.model_copy(update={"sources": entries}), config.output)
    findings += compare_sources(Prepared(config.output), records)
    manifest = layout.model_copy(update={"inputs": inputs, "sources": entries, "findings": findings})
    _publish(manifest, config.output)
    return manifest
