"""Sums from a file's own steps to the steps of the time axis."""

import datetime as dt

import numpy as np

SECOND = np.timedelta64(1, "s")
HOUR = np.timedelta64(3600, "s")
DAY = np.timedelta64(86400, "s")


def target_steps(
    starts: np.ndarray, ends: np.ndarray, first_start: np.datetime64, interval: np.timedelta64
) -> np.ndarray:
    """The target step that each step overlaps most; of two equal overlaps, the earlier."""
    middles = starts + (ends - starts - SECOND) // 2
    return (middles - first_start) // interval


def sum_into(
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    first_start: np.datetime64 | dt.datetime,
    interval: np.timedelta64 | dt.timedelta,
    n_steps: int,
) -> np.ndarray:
    """Sum ascending steps (step, ...) into `n_steps` intervals from `first_start`.

    A step is never split: it goes whole to the interval that it overlaps most. An interval is NaN unless its
    steps follow on without gap or overlap, add up to its length, and all have a value.

    Args:
        values: Amounts, (step, ...).
        starts, ends: The bounds of each step.
        first_start: The start of the first interval.
        interval: The length of each.
        n_steps: How many intervals there are.
    """
    length = np.timedelta64(interval, "s")
    starts, ends = np.asarray(starts, "datetime64[s]"), np.asarray(ends, "datetime64[s]")
    targets = target_steps(starts, ends, np.datetime64(first_start).astype("datetime64[s]"), length)
    totals = np.full((n_steps, *values.shape[1:]), np.nan, np.float32)
    order = np.argsort(targets, kind="stable")
    filled, firsts, counts = np.unique(targets[order], return_index=True, return_counts=True)
    inside = (filled >= 0) & (filled < n_steps)
    for count in np.unique(counts[inside]):
        alike = inside & (counts == count)
        parts = order[firsts[alike, None] + np.arange(count)]  # (interval, step)
        # A local day has 23 or 25 hours when the clocks change.
        slack = HOUR * ((ends[parts] - starts[parts]).min(axis=1) >= DAY - HOUR)
        unbroken = (starts[parts[:, 1:]] == ends[parts[:, :-1]]).all(axis=1)
        whole = unbroken & (abs(ends[parts[:, -1]] - starts[parts[:, 0]] - length) <= slack)
        totals[filled[alike][whole]] = values[parts[whole]].sum(axis=1, dtype=np.float64)
    return totals


def usual(lengths: np.ndarray) -> np.timedelta64:
    """The commonest of some durations; of equally common ones, the shortest."""
    distinct, counts = np.unique(lengths, return_counts=True)
    return np.timedelta64(distinct[counts.argmax()], "s")


def spell(length: np.timedelta64) -> str:
    """A duration for a message, as the config would write it where it can."""
    seconds = int(length / SECOND)
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    return next(f"{seconds // size}{unit}" for unit, size in units if seconds % size == 0)


def misfit(starts: np.ndarray, ends: np.ndarray, origin: np.datetime64) -> np.timedelta64:
    """How far these steps usually lie from having an edge at `origin`, were they to go on for ever."""
    step = usual(ends - starts)
    offset = usual((starts - origin) % step)
    return min(offset, step - offset)


def within(times: np.ndarray, spans: list[tuple[dt.datetime, dt.datetime]]) -> np.ndarray:
    """Which times lie in any of the spans, both ends included."""
    bounds = np.array(spans, "datetime64[s]").reshape(-1, 2)
    return np.logical_or.reduce((times[..., None] >= bounds[:, 0]) & (times[..., None] <= bounds[:, 1]), axis=-1)
