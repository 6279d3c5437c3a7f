"""Domain, time axis and periods: as the config states them, or else worked out from the data."""

import datetime as dt
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from primer_ray.config import Config
from primer_ray.data.choices import Choices
from primer_ray.data.intervals import spell, target_steps
from primer_ray.data.manifest import Finding, Manifest
from primer_ray.errors import InputError
from primer_ray.prepare.layout.clock import choose_interval, choose_origin, offset_findings
from primer_ray.prepare.layout.extent import choose_domain
from primer_ray.prepare.layout.kept import applicable, footing_of, kept_domain, kept_periods
from primer_ray.prepare.layout.periods import Spans, choose_periods
from primer_ray.readers.record import Record
from primer_ray.store.inputs import event_spans, wants_record

MAX_STEPS = 2_000_000  # a century of half hours


def _held(record: Record, origin: np.datetime64, interval: np.timedelta64) -> tuple[dt.datetime, dt.datetime]:
    """The starts of the first and the last step of the time axis that a record reaches into."""
    steps = target_steps(record.starts[[0, -1]], record.ends[[0, -1]], origin, interval)
    first, last = (origin + interval * steps).astype("datetime64[s]").tolist()
    return first, last


_Periods = tuple[dict[str, Spans], list[Finding]]


def _periods(config: Config, choices: Choices | None, choose: Callable[[dict[str, Spans]], _Periods]) -> _Periods:
    stated = config.periods.spans()
    if (kept := kept_periods(config, choices)) and kept != stated:
        with suppress(InputError):  # the files are of other times now
            message = "These are the periods that the model was trained with. `--retrain` works them out again."
            return choose(kept)[0], [Finding(source="periods", check="periods", message=message)]
    return choose(stated)


def plan(config: Config, records: Mapping[str, Record], choices: Choices | None = None) -> Manifest:
    """A manifest with no sources yet. A forecast has no say unless it trains, so adding one leaves a model valid.

    It keeps a model's `choices` as far as they still apply, and names them in `choices` if any does.
    """
    series = {name: one for name, one in records.items() if one.kind != "forecast" or config.sources[name].train}
    trained = [name for name, record in series.items() if record.kind == "forecast"]
    if not records:
        raise InputError("No source holds rain: each is a static field. Add a grid or gauges to `sources`.")
    if not series:
        raise InputError(f"{', '.join(records)}: a forecast alone trains nothing. Add gauges or a grid to `sources`.")
    if trained and not any(record.kind == "gauges" for record in series.values()):
        raise InputError(f"sources.{trained[0]}: a forecast trains against gauges. Add them, or remove `train`.")
    footing = footing_of(config, series)
    choices = applicable(choices, footing, series)
    domain = kept_domain(config, series, choices) or choose_domain(config.domain, series)
    interval = choose_interval(config.interval, series)
    origin = choose_origin(series, interval)
    periods, findings = _periods(
        config, choices, partial(choose_periods, records=records, origin=origin, interval=interval, trained=trained)
    )

    spans = [span for pairs in periods.values() for span in pairs] + event_spans(config)
    if wants_record(config):
        spans += [_held(record, origin, interval) for record in series.values() if record.kind != "forecast"]
    earliest, latest = np.array([min(spans)[0], max(last for _, last in spans)], "datetime64[s]")
    start = origin - (origin - earliest) // interval * interval
    end = origin + ((latest - origin) // interval + 1) * interval
    # A step either side, where there is one: a model looks at the steps next to the one that it draws.
    start -= interval * any(record.starts[0] <= start - interval for record in series.values())
    end += interval * any(record.ends[-1] >= end + interval for record in series.values())
    steps = int((end - start) // interval)
    if steps > MAX_STEPS:
        raise InputError(
            f"The periods and events run from {earliest} to {latest}: {steps:,} steps, over the limit of "
            f"{MAX_STEPS:,}. Shorten them, or lengthen `interval`."
        )
    return Manifest(
        inputs="",
        domain=domain,
        interval=spell(interval),
        start=start.astype(dt.datetime),
        steps=steps,
        periods=periods,
        sources={},
        footing=footing,
        choices=choices.digest if choices else "",
        findings=offset_findings(series, origin, interval) + findings,
    )
