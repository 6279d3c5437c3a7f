"""Training, validation and test periods."""

import datetime as dt
import functools
from collections.abc import Collection, Mapping

import numpy as np

from primer_ray.data.intervals import DAY, SECOND, target_steps, within
from primer_ray.data.manifest import Finding
from primer_ray.errors import InputError, NoOverlapError
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.record import Record

Spans = list[tuple[dt.datetime, dt.datetime]]

_SHARES = {"test": 0.2, "validate": 0.15}  # of the time that the sources share; two thirds are left to train on
_YEAR = np.timedelta64(365 * 24 + 6, "h")


def _extent(name: str, record: Record) -> str:
    return f"sources.{name} ({record.starts[0]} to {record.ends.max()})"


def _filled(starts: np.ndarray, ends: np.ndarray, origin: np.datetime64, interval: np.timedelta64) -> np.ndarray:
    """The starts of the steps that these shorter ones fill, give or take a change of the clocks."""
    steps, inverse = np.unique(target_steps(starts, ends, origin, interval), return_inverse=True)
    needed = 0.95 if (ends - starts).min() > DAY // 2 else 1 - 1e-6
    return origin + steps[np.bincount(inverse, (ends - starts) / interval) > needed] * interval


def _covered(record: Record, origin: np.datetime64, interval: np.timedelta64) -> np.ndarray:
    """The starts of the steps that a record fills. A forecast counts by valid time, and one run must fill the step."""
    if not (isinstance(record, GridRecord) and record.kind == "forecast"):
        return _filled(record.starts, record.ends, origin, interval)
    runs = (record.inits == init for init in np.unique(record.inits))
    return np.unique(np.concatenate([_filled(record.starts[run], record.ends[run], origin, interval) for run in runs]))


def _shared(covered: dict[str, np.ndarray], records: Mapping[str, Record]) -> np.ndarray:
    """The steps that the first source of each kind has: where an ensemble can be made and judged."""
    names = list({records[name].kind: name for name in reversed(covered)}.values())
    shared = functools.reduce(np.intersect1d, (covered[name] for name in names))
    if not shared.size:
        extents = " and ".join(_extent(name, records[name]) for name in names)
        fault = NoOverlapError if len(names) > 1 else InputError
        raise fault(f"No whole step lies in {extents}. Use files that overlap in time, or check `interval`.")
    return shared


def _check_stated(stated: dict[str, Spans], known: np.ndarray, records: Mapping[str, Record]) -> None:
    forecasts = [record.starts for record in records.values() if record.kind == "forecast"]
    for period, spans in stated.items():
        if not within(np.concatenate([known, *forecasts]) if period == "test" else known, spans).any():
            extents = ", ".join(_extent(name, record) for name, record in records.items())
            raise InputError(
                f"periods.{period} ({spans[0][0]} to {spans[-1][1]}) holds no whole step of {extents}. "
                "Move the period, or leave it out to have it chosen."
            )


def _tail(times: np.ndarray, share: float, total: int, interval: np.timedelta64) -> np.ndarray:
    """The last `share` of `total` steps: whole years where there are four, so that every season counts."""
    plain = times[-max(1, round(share * total)) :]
    cut, length = plain[0], total * interval
    if length / _YEAR > 3.9:
        end = times[-1] + interval
        month = end.astype("datetime64[M]")
        cut = month - np.timedelta64(12 * max(1, round(share * (length / _YEAR))), "M") + (end - month)
    elif length >= 5 * DAY and interval < DAY:
        cut = (cut + DAY // 2).astype("datetime64[D]")
    rounded = times[times >= cut]
    return rounded if 0 < len(rounded) < len(times) else plain


def _free(times: np.ndarray, periods: dict[str, Spans]) -> np.ndarray:
    return times[~within(times, [span for spans in periods.values() for span in spans])]


def _spans(times: np.ndarray, periods: dict[str, Spans], interval: np.timedelta64) -> Spans:
    """The fewest spans that hold these steps and pass over no other period."""
    others = np.sort(np.array([first for spans in periods.values() for first, _ in spans], "datetime64[s]"))
    following = np.searchsorted(others, times)
    spans = []
    for position in np.unique(following):
        run = times[following == position]
        spans.append((run[0].item(), (min([run[-1] + interval, *others[position:]]) - SECOND).item()))
    return spans


def _split(spans: Spans, cut: dt.datetime) -> tuple[Spans, Spans]:
    before = [(first, min(last, cut - dt.timedelta(seconds=1))) for first, last in spans if first < cut]
    return before, [(max(first, cut), last) for first, last in spans if last >= cut]


def choose_periods(
    stated: dict[str, Spans],
    records: Mapping[str, Record],
    origin: np.datetime64,
    interval: np.timedelta64,
    trained: Collection[str] = (),
) -> tuple[dict[str, Spans], list[Finding]]:
    """The stated periods, and the others cut from the time that is left: training first, the test last.

    Of the forecasts, only those named in `trained` count.
    """
    counted = {name: one for name, one in records.items() if one.kind != "forecast" or name in trained}
    covered = {name: _covered(one, origin, interval) for name, one in counted.items()}
    shared = _shared(covered, records)
    _check_stated(stated, np.concatenate(list(covered.values())), records)
    periods, findings = dict(stated), []

    for period in [name for name in _SHARES if name not in stated]:
        free = _free(shared, periods)
        if "train" not in stated and len(free) > 1:
            part = _tail(free, _SHARES[period], len(shared), interval)
            periods[period] = _spans(part if len(part) < len(free) else free[len(free) // 2 :], periods, interval)
        elif "train" in stated and len(free):
            shares_it = period == "test" and "validate" not in stated
            periods[period] = _spans(free[len(free) // 2 :] if shares_it else free, periods, interval)
        elif len(training := shared[within(shared, periods.get("train", []))]) > 1:
            cut = _tail(training, _SHARES[period], len(training), interval)[0].item()
            periods["train"], periods[period] = _split(periods["train"], cut)
            message = f"The stated periods leave no time for `{period}`, so it takes training's from {cut} on."
            findings.append(Finding(source="periods", check="periods", message=message))

    # A grid that goes back further than the gauges still teaches the prior.
    earlier = [times[times < shared[0]] for name, times in covered.items() if records[name].kind == "grid"]
    if "train" not in stated and len(free := _free(np.unique(np.concatenate([shared, *earlier])), periods)):
        periods["train"] = _spans(free, periods, interval)
    if lacking := [name for name in ("train", "validate", "test") if name not in periods]:
        raise InputError(
            f"The sources share {len(shared)} step(s), from {shared[0]}, and none is left for "
            f"periods.{lacking[0]}. Add data, or shorten the other periods."
        )
    return {name: periods[name] for name in ("train", "validate", "test")}, findings
