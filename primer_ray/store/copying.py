"""Copying a trained model from one output folder to another."""

import shutil

from primer_ray.errors import InputError, plain_disk_errors
from primer_ray.store import storage
from primer_ray.store.large_files import draft_of, local_copy
from primer_ray.store.lock import claim, sole_writer
from primer_ray.store.paths import Part, fitted_url, leads_url, part_in_use, weights_url


def _files(output: str, parts: list[Part]) -> list[str]:
    """What sampling reads. `fitted.json` names the part in use, and so comes last."""
    return [*(weights_url(output, part) for part in parts), leads_url(output), fitted_url(output)]


def copy_model(source: str, target: str) -> None:
    """Copy the model in use, in place of any earlier copy. A run's own model is never replaced."""
    if storage.exists(storage.join(target, "prepared")):
        raise InputError(f"{target} holds a run, whose model would be lost. Save to another folder.")
    parts: list[Part] = [1, 2] if part_in_use(source) == 2 else [part_in_use(source)]
    with plain_disk_errors(target), sole_writer(target):
        claim(target, "model")
        for original, copy in zip(_files(source, parts), _files(target, parts), strict=True):
            if not storage.exists(original):
                storage.remove(copy)
                continue
            with local_copy(original) as path, draft_of(copy) as draft:
                shutil.copyfile(path, draft)
