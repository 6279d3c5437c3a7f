"""How a source will be read, in figures that a user can check against what they know of it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from primer_ray.config import Source
from primer_ray.data.limits import Limits
from primer_ray.errors import InputError
from primer_ray.readers import open_input
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.screening import overlap_losses, screening_losses
from primer_ray.readers.grids.static import StaticMap
from primer_ray.readers.losses import Loss
from primer_ray.readers.record import GaugeRecord, Record


def _blocks(record: Record, n_sites: int, notes: list[str], losses: list[Loss]) -> Iterator[np.ndarray]:
    """All steps, as `prepare` would keep them. What was dropped is added to `notes` and `losses` at the end."""
    size = max(1, BLOCK_VALUES // n_sites)
    spans = [(first, min(first + size, len(record.starts))) for first in range(0, len(record.starts), size)]
    if isinstance(record, GridRecord):
        counts: Counter[str] = Counter()
        for span in spans:
            values, seen = record.screened(*span)
            counts += seen
            yield values.reshape(len(values), n_sites)
        losses += [*screening_losses(record, counts).values(), *overlap_losses(record)]
    elif isinstance(record, GaugeRecord):
        limits = Limits.of(n_sites)
        for first, stop in spans:
            yield limits.screen(record.read(first, stop), (record.ends - record.starts)[first:stop])
        notes += [finding.message for finding in limits.findings("", record.stations["station"].to_numpy(str))]
        if count := int(limits.impossible.sum()):
            losses.append(Loss("are above any rain ever measured", count, limits.impossible_mm))


def _extent(name: str, degrees: np.ndarray) -> dict[str, float | None]:
    known = degrees[np.isfinite(degrees)]
    low, high = (round(float(edge), 6) for edge in (known.min(), known.max())) if known.size else (None, None)
    return {f"{name}_min": low, f"{name}_max": high}


def _runs(record: Record) -> dict[str, int]:
    if not (isinstance(record, GridRecord) and record.kind == "forecast"):
        return {}
    return {"n_runs": len(np.unique(record.inits)), "n_members": record.n_members}


def inspect(source: Source) -> dict[str, Any]:
    """Summarise a source at the file's own interval, in mm and UTC.

    Args:
        source: Its files, and what the user states about them.

    Returns:
        The fields that `primer inspect` prints. Steps with no value at all do not count. If readings with rain in
        them were dropped, `dropped_mm` is that rain summed over all sites, `dropped_share` its share of all that
        the files hold, and `notes` give each reason. A forecast also has `n_runs` and `n_members`, the most
        that any run has; its amounts are those of the members' mean.

    Example:
        >>> inspect(Source(path="gauges.csv", units="inch"))["mean_mm"]  # doctest: +SKIP
        2.905687
    """
    record = open_input(source)
    if isinstance(record, StaticMap):
        return record.summary()
    lat, lon = record.centres() if isinstance(record, GridRecord) else (record.lat, record.lon)
    n_sites = np.broadcast(lat, lon).size
    notes, known, total, peak = list(record.notes), [], 0.0, 0.0
    screened: list[Loss] = []
    for values in _blocks(record, n_sites, notes, screened):
        known += np.isfinite(values).sum(axis=1).tolist()
        total += float(np.nansum(values, dtype=np.float64))
        peak = float(np.fmax.reduce(values, axis=None, initial=peak))
    steps = np.flatnonzero(known)
    if not steps.size:
        raise InputError(f"{source.path}: every value of {record.variable} is missing. Check `variable` and `missing`.")
    lost = sum(loss.mm for loss in (*record.losses, *screened))
    dropped = {"dropped_mm": round(lost, 3), "dropped_share": round(lost / (lost + total), 5)} if lost else {}
    return {
        "kind": record.kind,
        "variable": record.variable,
        "native_units": record.native_units,
        "first_start": f"{record.starts[steps[0]]}Z",
        "first_end": f"{record.ends[steps[0]]}Z",
        "n_steps": len(steps),
        "n_sites": n_sites,
        **_runs(record),
        **_extent("lat", lat),
        **_extent("lon", (lon + 180) % 360 - 180),
        "mean_mm": float(f"{total / sum(known):.7g}"),
        "max_mm": float(f"{peak:.7g}"),
        "n_missing": len(steps) * n_sites - sum(known),
        **dropped,
        "notes": [*notes, *map(str, screened)],
    }
