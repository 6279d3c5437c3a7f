"""Telling, without reading a value, which steps of a gridded record come from files that have changed."""

from collections.abc import Mapping

import numpy as np

from primer_ray.readers.grids.accumulation import NOTHING
from primer_ray.readers.grids.members import ABSENT
from primer_ray.readers.grids.record import GridRecord
from primer_ray.store.ledger import hashed, hashed_texts

# The key of a step while it is being overwritten: after a kill it matches no files, nor the lack of any, which is 0.
UNSETTLED = np.uint64(1)


def origins(record: GridRecord, versions: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """For each step of a record, a key to the files that it is read from, and one to all that decides its values.

    Args:
        record: A grid or a forecast.
        versions: For each file's address, a text that changes with the file and with the source's settings.
    """
    stack, steps = record.stack, record.steps
    files = hashed_texts(f"{one.file.name} {one.file.member} {versions.get(one.file.url)}" for one in stack.files)
    held = stack.owners != ABSENT
    fields = hashed(files[stack.owners], stack.places, np.arange(record.n_members), record.to_mm[:, None])
    fields = fields.sum(axis=1, where=held)
    subtracted = np.where(steps.minus == NOTHING, np.uint64(0), fields[steps.minus])
    keys = hashed(fields[steps.plus], subtracted, steps.starts, steps.ends)
    return files[stack.owners].sum(axis=1, where=held)[steps.plus], keys


def summed_by(positions: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    """One key for each of `count` positions, from the keys that belong to it; 0 where none does."""
    sums, inside = np.zeros(count, np.uint64), (positions >= 0) & (positions < count)
    np.add.at(sums, positions[inside], keys[inside])
    return sums
