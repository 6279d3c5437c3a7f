"""When a trained model's domain and periods still hold, though the data would now suggest others."""

from collections.abc import Mapping

import numpy as np
from pydantic import ValidationError

from primer_ray.config import Config
from primer_ray.config.schema import Periods
from primer_ray.data.choices import Choices, stated_in
from primer_ray.data.domain import Domain
from primer_ray.data.intervals import usual
from primer_ray.prepare.layout.periods import Spans
from primer_ray.readers.record import Record
from primer_ray.store import storage


def footing_of(config: Config, series: Mapping[str, Record]) -> str:
    """Changes with the sources' names, kinds, steps and cells, but not as they gain times or stations."""
    outlines = {}
    for name, record in series.items():
        step = usual(record.ends - record.starts)
        cells = [] if record.kind == "gauges" else [np.round(axis, 3).tolist() for axis in (record.lat, record.lon)]
        # A forecast's steps may lengthen with the lead time, and summer time moves a gauge's clock.
        outlines[name] = record.kind, cells, None if record.kind == "forecast" else step
    return storage.fingerprint(outlines, config.interval)


def applicable(choices: Choices | None, footing: str, series: Mapping[str, Record]) -> Choices | None:
    """The choices, unless the sources are others now. The first release noted no footing, and names must do."""
    if choices is None:
        return None
    if choices.layout.footing:
        return choices if choices.layout.footing == footing else None
    return choices if {key.partition("/")[0] for key in choices.seen} in (set(series), set()) else None


def kept_domain(config: Config, series: Mapping[str, Record], choices: Choices | None) -> Domain | None:
    """The model's, unless the config now says something else, or a network has no station left in it."""
    if choices is None or stated_in(config).get("domain") != choices.layout.stated.get("domain"):
        return None
    domain = choices.layout.domain
    places = [np.c_[one.lat, one.lon] for one in series.values() if one.kind == "gauges"]
    return domain if all(domain.holds(*one[np.isfinite(one).all(axis=1)].T).any() for one in places) else None


def kept_periods(config: Config, choices: Choices | None) -> dict[str, Spans] | None:
    """The model's, unless the config now says something else. Another test period alone leaves the rest in place."""
    if choices is None:
        return None
    kept, stated = choices.layout.periods, config.periods.spans()
    before = Periods.model_validate(choices.layout.stated.get("periods", {})).spans()
    changed = {name for name in kept if stated.get(name) not in (before.get(name), kept[name])}
    if not changed:
        return kept
    if changed != {"test"} or "test" not in stated:
        return None
    try:
        return Periods.model_validate(kept | {"test": stated["test"]}).spans()
    except ValidationError:  # it overlaps them
        return None
