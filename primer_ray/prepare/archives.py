"""Which of the forecasts given to `primer init` are archives that the model can train on."""

from collections.abc import Mapping

import numpy as np

from primer_ray.data.intervals import DAY, within
from primer_ray.data.manifest import Manifest
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.record import Record

# With no grid, past runs are all there is to learn from. Ten leave at least one to each period.
_FEWEST_RUNS = 10
# Beside a grid, a forecast can be corrected without training. An archive that trains draws the validation and test
# periods into its own time, so it must be long, or cover most of what they would be cut from.
_FEWEST_RUNS_BESIDE_A_GRID = 30
_LONG = 180 * DAY


def _runs_between(forecast: GridRecord, first: np.datetime64, last: np.datetime64) -> np.ndarray:
    return np.unique(forecast.inits[(forecast.starts >= first) & (forecast.ends <= last)])


def why_not_an_archive(forecast: GridRecord, records: Mapping[str, Record]) -> str:
    """Why its past runs are too few to train on beside these sources; blank if they are enough."""
    firsts: dict[str, Record] = {record.kind: record for record in reversed(list(records.values()))}
    if "gauges" not in firsts:
        return "there are no gauges to set it against"
    observed = [firsts[kind] for kind in ("gauges", "grid") if kind in firsts]
    first, last = max(one.starts[0] for one in observed), min(one.ends.max() for one in observed)
    runs = _runs_between(forecast, first, last)
    fewest = _FEWEST_RUNS_BESIDE_A_GRID if "grid" in firsts else _FEWEST_RUNS
    if len(runs) < fewest:
        return f"{len(runs)} of its runs lie in the time of the other sources, and training needs {fewest}"
    if "grid" in firsts and np.ptp(runs) < min(_LONG, (last - first) // 2):
        return "it covers a small part of the other sources' time, which the periods would have to follow"
    return ""


def why_not_in_the_periods(forecast: GridRecord, layout: Manifest) -> str:
    """The periods follow the first archive, and another may miss them; blank if this one does not."""
    for period in ("train", "validate"):
        if not within(forecast.starts, layout.periods[period]).any():
            return f"none of its runs lies in periods.{period}"
    return ""
