"""Fingerprints as the first release (format version 1) made them, so that its results stay up to date.

It hashed the printed form of the config's objects. That form is spelled out here, and must never change.
"""

from primer_ray.config import Config, Ensemble
from primer_ray.config.schema import Between, Heaviest, Stage
from primer_ray.data.manifest import Manifest
from primer_ray.store import storage
from primer_ray.store.paths import read_record

_STAGE_KEYS = ("steps", "batch", "learning_rate", "weights")
_ENSEMBLE_KEYS = ("background", "gauges", "prior", "method", "members", "tau", "sampler", "events")


def _printed(value: object) -> str:
    if isinstance(value, Heaviest):
        return f"Heaviest(peak={value.peak!r}, mean={value.mean!r})"
    if isinstance(value, Between):
        return f"Between(first={value.first!r}, last={value.last!r})"
    return repr(value)


def spelled(section: Stage | Ensemble) -> str:
    """A section as it was printed. A later key is added where it is stated, so that nothing old matches then."""
    keys = _STAGE_KEYS if isinstance(section, Stage) else _ENSEMBLE_KEYS
    later = [key for key in section.model_dump(exclude_defaults=True) if key not in keys]
    return " ".join(f"{key}={_printed(getattr(section, key))}" for key in (*keys, *later))


def of_stage(config: Config, manifest: Manifest, stage: int) -> str:
    """Static fields did not exist then. The marginals read them, so terrain beside gauges trains stage 2 again."""
    kinds = ("grid", "gauges", "static") if stage == 2 and manifest.names("gauges") else ("grid", "gauges")
    data = [(name, manifest.sources[name].fitting_digest) for name in manifest.names(*kinds)]
    periods = [manifest.periods.get(name) for name in ("train", "validate")]
    cells = manifest.domain
    domain = (
        f"Domain(south={cells.south!r}, west={cells.west!r}, resolution={cells.resolution!r}, "
        f"rows={cells.rows!r}, columns={cells.columns!r})"
    )
    stages = [spelled(one) for one in (config.train.stage1, config.train.stage2)[:stage]]
    start = read_record(config.output, 1) if stage == 2 else None
    model = f"preset={config.model.preset!r}"
    return storage.fingerprint(data, periods, domain, manifest.interval, config.seed, model, stages, start)
