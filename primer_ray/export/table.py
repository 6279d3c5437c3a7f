"""Series at areas or points as CSV: a row for each step and place, a column for each member or statistic."""

from pathlib import Path

import numpy as np
import pandas as pd

from primer_ray.data.spreadsheets import as_text
from primer_ray.export.selection import Selection, time_labels

DECIMALS = "%.4f"  # far finer than any gauge reads, so that sums over many light steps stay right


def write_csv(selection: Selection, path: Path) -> None:
    """Write `name`, `start`, `end` and the values, in order of time. A missing value is an empty field."""
    assert selection.places is not None
    names = [as_text(name) for name in selection.places.names]
    with path.open("w", encoding="utf-8", newline="") as file:
        for block, values in selection.stream():
            cases = selection.cases
            times = {"start": np.array([""]), "end": np.array([""])} if cases is None else time_labels(cases[block])
            labels = {"name": names * len(values)} | {key: text.repeat(len(names)) for key, text in times.items()}
            rain = pd.DataFrame(values.swapaxes(1, 2).reshape(-1, values.shape[1]), columns=selection.layers)
            rows = pd.concat([pd.DataFrame(labels), rain], axis=1)
            rows.to_csv(file, header=block.start == 0, index=False, float_format=DECIMALS, lineterminator="\n")
