"""Which intervals, or which forecast starts, an ensemble is drawn for."""

import datetime as dt

import numpy as np

from primer_ray.config.schema import Between, Ensemble, Heaviest
from primer_ray.config.section import first_instant, last_instant
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.errors import InputError


def _wetness(prepared: Prepared, spec: Ensemble, times: np.ndarray, reach: np.timedelta64) -> np.ndarray:
    """Peak and mean rain over `reach` from each time, (2, time): at the gauges, test stations aside; else of a grid."""
    gauges, firsts = prepared.manifest.names("gauges"), (times - prepared.times[0]) // prepared.interval
    steps, spans = np.unique(firsts[:, None] + np.arange(reach // prepared.interval), return_inverse=True)
    found = []
    for block in np.array_split(steps, len(steps) // 64 + 1):
        if gauges:
            rain = prepared.gauges(spec.gauges or gauges[0], block, FITTING_ROLES)
        else:
            rain = prepared.values(prepared.manifest.names("grid")[0], block).reshape(len(block), -1)
        found.append([np.nanmax(rain, 1, initial=0), np.nansum(rain, 1) / np.isfinite(rain).sum(1).clip(min=1)])
    peak, mean = np.concatenate(found, 1)[:, spans.reshape(len(times), -1)]
    if not peak.any():
        raise InputError("events: no rain was observed in the test period, so none is heaviest. Give times instead.")
    return np.stack([peak.max(1), mean.mean(1)])


def _between(times: np.ndarray, first: dt.date, last: dt.date) -> np.ndarray:
    return times[(times >= np.datetime64(first_instant(first))) & (times <= np.datetime64(last_instant(last)))]


def choose_events(
    prepared: Prepared, spec: Ensemble, times: np.ndarray, reach: np.timedelta64 | None = None
) -> np.ndarray:
    """The ascending subset of `times` that `spec.events` stands for. `reach` is a forecast's longest lead time."""
    events, chosen = spec.events, times[prepared.within("test", times)]
    if events == "record":
        chosen = times
    elif events == "all" and set(spec.backgrounds) & set(prepared.manifest.trained_forecasts()):
        # The model keeps its periods, so each run that an archive gains lies after them.
        end = max(last for spans in prepared.manifest.periods.values() for _, last in spans)
        chosen = np.r_[chosen, times[times > np.datetime64(end)]]
    elif isinstance(events, Between):
        chosen = _between(times, events.first, events.last)
    elif isinstance(events, list):
        found = [_between(times, moment, moment) for moment in events]
        for moment, steps in zip(events, found, strict=True):
            if not len(steps):
                raise InputError(f"events: nothing starts at {moment}. The data run from {times[0]} to {times[-1]}.")
        chosen = np.concatenate([times[:0], *found])
    elif isinstance(events, Heaviest) and len(chosen):
        wetness = _wetness(prepared, spec, chosen, prepared.interval if reach is None else reach)
        by_peak, by_mean = np.argsort(-wetness, axis=1, kind="stable")
        peaks = by_peak[: events.peak]
        chosen = chosen[np.r_[peaks, by_mean[~np.isin(by_mean, peaks)][: events.mean]]]
    if not len(chosen):
        raise InputError(f"events: none is left. Choose events, or periods.test, within {times[0]} to {times[-1]}.")
    return np.unique(chosen)
