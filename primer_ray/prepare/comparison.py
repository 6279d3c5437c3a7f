"""Checks of one prepared source against another, for the faults that no file shows alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from primer_ray.data.intervals import HOUR, spell
from primer_ray.data.manifest import Finding
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.readers.grids.fields import BLOCK_VALUES
from primer_ray.readers.record import Record

CHECKS = _UNITS, _TIME_SHIFT = "units", "time shift"
# The sample, so that the cost does not grow with the record.
_POINTS, _WINDOWS, _WINDOW_STEPS = 300, 8, 250
# Products differ by a factor of two or so. The smallest slip of units, tenths or centimetres, is ten.
_UNITS_RATIO = 5
_MIN_WET_PAIRS = 30
_WIDEST_ZONE = 14 * HOUR
# A shifted correlation counts if it is this high, and this much above the unshifted one.
_MIN_CORRELATION, _MIN_GAIN = 0.3, 0.02


def _spread(count: int, wanted: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, wanted).astype(int))


def _sampled_steps(store: Prepared, record: Record, gap: int) -> np.ndarray:
    """Runs of steps, with `gap` steps off the axis between them so that a shift never joins two runs."""
    steps = np.flatnonzero((store.times + store.interval > record.starts[0]) & (store.times < record.ends[-1]))
    runs = np.array_split(steps, len(steps) // _WINDOW_STEPS + 1)
    return np.concatenate([np.r_[runs[index], np.full(gap, -1)] for index in _spread(len(runs), _WINDOWS)])


def _first_leads(store: Prepared, name: str, steps: np.ndarray) -> np.ndarray:
    """A forecast as a series: the first interval of each run, on the domain."""
    first = store.forecast(name).isel(lead_time=0)
    valid = store.steps_at((first["init_time"] + first["lead_time"]).to_numpy() - store.interval)
    values = np.full((len(steps), *store.domain.shape), np.nan, np.float32)
    runs, positions = np.nonzero((valid[:, None] == steps) & (steps >= 0))
    if runs.size:
        values[positions] = store.on_domain(name, first.isel(init_time=runs).to_numpy())
    return values


def _series(store: Prepared, name: str, steps: np.ndarray, points: tuple[np.ndarray, ...]) -> np.ndarray:
    """A source at some cells, or gauges at some stations, (step, point)."""

    def read(part: np.ndarray) -> np.ndarray:
        kind = store.manifest.sources[name].kind
        if kind == "gauges":
            return store.gauges(name, part, FITTING_ROLES)
        return store.background(name, part) if kind == "grid" else _first_leads(store, name, part)

    size = max(1, BLOCK_VALUES // (store.domain.rows * store.domain.columns))
    chosen: tuple[Any, ...] = (slice(None), *points)
    return np.concatenate([read(steps[at : at + size])[chosen] for at in range(0, len(steps), size)])


def _paired(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both = np.isfinite(one) & np.isfinite(other)
    return one[both], other[both]


def _units(name: str, values: np.ndarray, other: str, others: np.ndarray) -> list[Finding]:
    values, others = _paired(values, others)
    if ((values > 0) | (others > 0)).sum() < _MIN_WET_PAIRS:
        return []
    mean, other_mean = float(values.mean(dtype=float)), float(others.mean(dtype=float))
    if max(mean, other_mean) < _UNITS_RATIO * min(mean, other_mean):
        return []
    message = (
        f"CHECK THE UNITS: its mean is {mean:.3g} mm a step where that of {other} is {other_mean:.3g} mm, "
        "at the same places and times. Nothing was changed; state `units` for the one that is wrong."
    )
    return [Finding(source=name, check=_UNITS, message=message)]


def _correlation(values: np.ndarray, others: np.ndarray) -> float:
    """Of square roots, so that one storm does not decide."""
    values, others = np.sqrt(_paired(values, others))
    enough = min((values > 0).sum(), (others > 0).sum()) >= _MIN_WET_PAIRS and values.std() and others.std()
    return float(np.corrcoef(values, others)[0, 1]) if enough else np.nan


def _shift(
    name: str, values: np.ndarray, other: str, others: np.ndarray, reach: int, interval: np.timedelta64
) -> list[Finding]:
    scores = {lag: _correlation(np.roll(values, lag, axis=0), others) for lag in range(-reach, reach + 1)}
    best = max(scores, key=lambda lag: np.nan_to_num(scores[lag], nan=-1))
    if not scores[best] > np.maximum(_MIN_CORRELATION, scores[0] + _MIN_GAIN):
        return []
    message = (
        f"CHECK THE TIMES: it matches {other} better when moved {spell(abs(best) * interval)} "
        f"{'later' if best > 0 else 'earlier'} (correlation {scores[best]:.2f} against {scores[0]:.2f}). "
        "Nothing was moved; check `timezone`, `stamp` and `day_starts` of both."
    )
    return [Finding(source=name, check=_TIME_SHIFT, message=message)]


def compare_sources(store: Prepared, records: Mapping[str, Record]) -> list[Finding]:
    """Set all gauges against every grid and forecast; with no gauges, the first grid against the rest."""
    manifest, findings = store.manifest, []
    reach = int(np.clip(_WIDEST_ZONE // store.interval, 1, 28))
    for name in manifest.names("gauges") or manifest.names("grid")[:1]:
        if manifest.sources[name].kind == "gauges":
            stations = store.stations(name, FITTING_ROLES)
            own: tuple[np.ndarray, ...] = (_spread(len(stations), _POINTS),)
            cells = tuple(stations[["row", "column"]].to_numpy()[own].T) if len(stations) else ()
        else:
            rows, columns = store.domain.shape
            own = cells = np.unravel_index(_spread(rows * columns, _POINTS), (rows, columns))
        if not cells:
            continue
        steps = _sampled_steps(store, records[name], reach)
        values = _series(store, name, steps, own)
        for other in manifest.names("grid", "forecast"):
            if other != name:
                others = _series(store, other, steps, cells)
                findings += _units(name, values, other, others)
                if manifest.sources[other].kind == "grid":
                    findings += _shift(name, values, other, others, reach, store.interval)
    return findings
