"""The report of a cross-validation, made only if it is out of date. Light to import."""

from typing import TYPE_CHECKING, Any

from primer_ray.cross_validation import FOLDER
from primer_ray.errors import InputError
from primer_ray.steps import Steps
from primer_ray.store import storage
from primer_ray.store.ensembles import ROOT
from primer_ray.store.fingerprints import REPORT_EDITION
from primer_ray.store.lock import claim

if TYPE_CHECKING:
    from primer_ray.cross_validation.running import Engine


def _is_whole(folder: str) -> bool:
    scores = storage.read_json(storage.join(folder, "scores.json"))
    files = ["index.html", *(f"{name}.zarr/{ROOT}" for name in (scores or {}).get("ensembles", ()))]
    return bool(scores) and all(storage.exists(storage.join(folder, file)) for file in files)


def cross_validated(steps: Steps, count: int, engine: "Engine") -> dict[str, Any]:
    """The scores of a prepared run over so many folds."""
    if count < 2:
        raise InputError(f"Cross-validation needs at least 2 folds, not {count}.")
    folder = storage.join(steps.output, FOLDER)
    stamp = storage.join(folder, ".inputs.json")
    settings = steps.config.model_dump(mode="json", exclude_defaults=True)
    fingerprint = storage.fingerprint(REPORT_EDITION, steps.manifest.model_dump(mode="json"), settings, count)
    if storage.read_json(stamp) != fingerprint or not _is_whole(folder):
        from primer_ray.cross_validation.running import run_folds
        from primer_ray.verify.report.writing import write_report

        claim(steps.output, FOLDER)
        storage.remove(stamp)
        write_report(run_folds(steps, count, engine), folder)
        storage.write_json(stamp, fingerprint)
    return dict(storage.read_json(storage.join(folder, "scores.json")))
