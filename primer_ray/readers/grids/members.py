"""The members of an ensemble forecast: which fields belong side by side, and in what order."""

import re

import numpy as np

from primer_ray.data.intervals import spell
from primer_ray.errors import InputError

ABSENT = -1
UNLABELLED = "0"  # as GRIB numbers a control, which files of its own often leave unsaid

_CONTROL = r"0|(ge)?c0*|cf|ctl|ctrl|control"


class IncompleteRunError(InputError):
    """Some members of a run lack a lead time that others have."""


def _order(label: str) -> tuple[bool, list[str]]:
    """The control first, and member 2 before member 10."""
    return not re.fullmatch(_CONTROL, label.lower()), [part.zfill(20) for part in re.split(r"(\d+)", label)]


def side_by_side(
    labels: np.ndarray, inits: np.ndarray, stamps: np.ndarray, origins: np.ndarray, place: str
) -> tuple[np.ndarray, np.ndarray]:
    """Arrange fields by time and member. Within a run, a column is one member at every lead time.

    Args:
        labels: The member that each field belongs to.
        inits, stamps, origins: The times of each field, as in `Fields`.
        place: A file's name, for a message.

    Returns:
        The fields' positions, (time, member), with ABSENT last in a run that has fewer members than another; and
        (n, 2) pairs of positions that claim the same time and member, of which the first was used.
    """
    distinct, columns = np.unique(labels, return_inverse=True)
    names = sorted(distinct.tolist(), key=_order)
    columns = np.array([names.index(name) for name in distinct])[columns]
    times = np.array([inits, stamps, origins]).astype(np.int64).T
    _, examples, rows = np.unique(times, axis=0, return_index=True, return_inverse=True)
    rows, positions = rows.ravel(), np.arange(len(labels))
    table = np.full((len(examples), len(names)), ABSENT)
    table[rows[::-1], columns[::-1]] = positions[::-1]
    twins = np.c_[table[rows, columns], positions][table[rows, columns] != positions]

    most = 1
    for run in np.split(np.arange(len(table)), np.flatnonzero(np.diff(times[examples, 0])) + 1):
        leads, present = stamps[examples[run]] - inits[examples[run]], table[run] != ABSENT
        in_run = present.any(axis=0)
        # Step 0 holds no rain, and is often left out for some members alone.
        lacking = np.argwhere(in_run & ~present & leads.astype(bool)[:, None])
        if lacking.size:
            row, column = lacking[0]
            raise IncompleteRunError(
                f"{place}: the members of the run of {inits[examples[run[0]]]} do not all have the same lead times: "
                f"member {names[column]} lacks {spell(leads[row])}. Download the fields that are absent, or leave out "
                "the incomplete members."
            )
        table[run] = table[run][:, np.argsort(~in_run, kind="stable")]
        most = max(most, in_run.sum())
    return table[:, :most], twins
