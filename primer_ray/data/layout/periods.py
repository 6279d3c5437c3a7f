"""Training, validation and test periods."""

import datetime as dt
from collections.abc import Mapping

import numpy as np

from primer_ray.data.intervals import DAY, SECOND
from primer_ray.data.manifest import Finding
from primer_ray.data.layout.overlap import NoOverlapError
from primer_ray.data.readers.record import Record
from primer_ray.errors import InputError

Spans = list[tuple[dt.datetime, dt.datetime]]

_SHARES = {"test": 0.2, "validate": 0.15}
_YEAR = 365.25 * DAY


def _extent(record: Record) -> str:
    return f"{record.starts[0]} to {record.ends.max()}"


def _within(times: np.ndarray, spans: Spans) -> np.ndarray:
    bounds = np.array(spans, "datetime64[s]").reshape(-1, 2)
    return ((times[:, None] >= bounds[:, 0]) & (times[:, None] <= bounds[:, 1])).any(axis=1)


def _covered(record: Record, origin: np.datetime64, interval: np.timedelta64) -> np.ndarray:
    """The starts of the steps that the record has data for, at least half of the way through."""
    middles = record.starts + (record.ends - record.starts - SECOND) // 2
    steps, inverse = np.unique((middles - origin) // interval, return_inverse=True)
    cover = np.bincount(inverse, (record.ends - record.starts) / interval)
    return origin + steps[cover > 0.95] * interval


def _tail(times: np.ndarray, share: float, total: int, interval: np.timedelta64) -> np.ndarray:
    """The last `share` of `total` steps: whole years where there are four, so that every season counts."""
    count, length = max(1, round(share * total)), total * interval
    cut = times[-min(count, len(times))]
    if length >= 3.9 * _YEAR:
        years = max(1, round(share * (length / _YEAR)))
        end = (times[-1] + interval + DAY).astype(dt.datetime)
        cut = np.datetime64(end.replace(year=end.year - years, day=min(end.day, 28)), "s") - DAY
    elif length >= 5 * DAY and interval < DAY:
        cut = (cut + DAY // 2).astype("datetime64[D]")
    chosen = times[times >= cut]
    return chosen if 0 < len(chosen) < len(times) else times[-min(count, len(times)) :]


def _spans(times: np.ndarray, others: np.ndarray, interval: np.timedelta64) -> Spans:
    """The fewest spans that hold these steps and none of the others."""
    runs = np.split(times, np.flatnonzero(np.diff(np.searchsorted(np.sort(others), times))) + 1)
    return [(run[0].astype(dt.datetime), (run[-1] + interval - SECOND).astype(dt.datetime)) for run in runs]


def _shared_steps(covered: dict[str, np.ndarray], records: Mapping[str, Record]) -> np.ndarray:
    """The steps that the first grid and the first gauges both have: where an ensemble can be made and judged."""
    firsts = {records[name].kind: name for name in reversed(covered)}
    names = list(firsts.values())
    shared = np.intersect1d(covered[names[0]], covered[names[-1]])
    if not shared.size:
        extents = " and ".join(f"sources.{name} ({_extent(records[name])})" for name in names)
        raise NoOverlapError(
            f"No whole step lies in {extents}. Use files that overlap in time, or check `interval`."
        )
    return shared


def choose_periods(
    stated: dict[str, Spans], records: Mapping[str, Record], origin: np.datetime64, interval: np.timedelta64
) -> tuple[dict[str, Spans], list[Finding]]:
    """The stated periods, and those not stated cut from the time that is left: the test last, training first."""
    covered = {
        name: _covered(one, origin, interval) for name, one in records.items() if one.kind != "forecast"
    }
    known = np.unique(np.concatenate(list(covered.values())))
    for period, spans in stated.items():
        forecast = any(_within(one.starts, spans).any() for one in records.values() if one.kind == "forecast")
        if not _within(known, spans).any() and not (forecast and period == "test"):
            extents = "; ".join(f"{name} has {_extent(record)}" for name, record in records.items())
            raise InputError(
                f"periods.{period} ({spans[0][0]} to {spans[-1][1]}) holds no whole step of data: {extents}. "
                "Move the period, or leave it out to have it chosen."
            )
    shared = _shared_steps(covered, records)
    periods, findings = dict(stated), []

    def taken(times: np.ndarray) -> np.ndarray:
        return _within(times, [span for spans in periods.values() for span in spans])

    def bounds() -> np.ndarray:
        return np.array([first for spans in periods.values() for first, _ in spans], "datetime64[s]")

    for period, share in _SHARES.items():
        if period in periods:
            continue
        free = shared[~taken(shared)]
        rivals = [name for name in ("train", "validate") if name != period and name not in periods]
        if len(free) > len(rivals):
            # What the stated periods leave is shared out; training takes the rest only if it was not stated.
            part = (
                _tail(free, share, len(shared), interval)
                if "train" in rivals
                else free[len(free) // 2 * len(rivals) :]
            )
            periods[period] = _spans(part, bounds(), interval)
        elif len(training := shared[_within(shared, periods.get("train", []))]) > 1:
            part = _tail(training, share, len(training), interval)
            cut = part[0].astype(dt.datetime)
            before = [
                (first, min(last, cut - dt.timedelta(seconds=1)))
                for first, last in periods["train"]
                if first < cut
            ]
            periods[period] = [(max(first, cut), last) for first, last in periods["train"] if last >= cut]
            periods["train"] = before
            message = (
                f"The stated periods leave no time for `{period}`, so it takes training's from {cut} on."
            )
            findings.append(Finding(source="periods", check="periods", message=message))

    if "train" not in periods:
        # A grid that goes back further than the gauges still teaches the prior.
        earlier = [
            times[times < shared[0]] for name, times in covered.items() if records[name].kind == "grid"
        ]
        free = np.unique(np.concatenate([shared, *earlier]))
        if (free := free[~taken(free)]).size:
            periods["train"] = _spans(free, bounds(), interval)
    if lacking := [name for name in ("train", "validate", "test") if name not in periods]:
        raise InputError(
            f"The sources share {len(shared)} step(s), from {shared[0]}, and none is left for periods.{lacking[0]}. "
            "Add data, or shorten the other periods."
        )
    return {name: periods[name] for name in ("train", "validate", "test")}, findings
