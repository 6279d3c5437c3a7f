"""The length of a step, and the time of day at which steps start."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from primer_ray.config.section import duration
from primer_ray.data.intervals import DAY, SECOND, misfit, spell, usual
from primer_ray.data.manifest import Finding
from primer_ray.errors import InputError
from primer_ray.readers.record import Record

_MIDNIGHT = np.datetime64(0, "s")


def choose_interval(stated: str | None, records: Mapping[str, Record]) -> np.timedelta64:
    """The stated interval, or the shortest that every source can be summed to."""
    steps = {name: usual(record.ends - record.starts) for name, record in records.items()}
    for name, record in records.items():
        if 28 * DAY <= steps[name] <= 31 * DAY and record.starts[0].astype("datetime64[M]") == record.starts[0]:
            raise InputError(f"sources.{name} is monthly, and months differ in length. Use daily or finer data.")
        if DAY % steps[name] and steps[name] % DAY and (record.starts[1:] > record.ends[:-1]).all():
            # CDO gives a daily sum of hours the bounds 00:00 and 23:00.
            raise InputError(
                f"sources.{name} has steps of {spell(steps[name])} with a gap after each, so its time "
                "bounds look wrong. State its `interval` and `stamp`."
            )
    shortest = SECOND * math.lcm(60, *(int(step / SECOND) for step in steps.values()))
    interval = np.timedelta64(duration(stated), "s") if stated else shortest
    for name, step in steps.items():
        if interval % step:
            raise InputError(
                f"sources.{name} has steps of {spell(step)}, which do not add up to the interval of "
                f"{stated}. Set `interval: {spell(shortest)}` or a multiple of it, or use a finer source."
            )
    return interval


def choose_origin(records: Mapping[str, Record], interval: np.timedelta64) -> np.datetime64:
    """A moment at which a step starts: the one that the sources' own steps fit best.

    So hourly grids follow the rain day of daily gauges. Between equal fits, 00 UTC wins, and then a grid. A
    forecast's steps must fit exactly, since its values are never moved to another time.
    """
    candidates: list[np.datetime64] = [_MIDNIGHT]
    for record in sorted(records.values(), key=lambda record: record.kind != "grid"):
        candidates.append(_MIDNIGHT + usual((record.starts - _MIDNIGHT) % usual(record.ends - record.starts)))
    forecasts = [record for record in records.values() if record.kind == "forecast"]
    for record in forecasts:
        candidates += list(_MIDNIGHT + np.unique((record.starts - _MIDNIGHT) % interval))

    def misfits(origin: np.datetime64, among: Iterable[Record]) -> float:
        return float(sum(misfit(one.starts, one.ends, origin) / SECOND for one in among))

    return min(candidates, key=lambda origin: (misfits(origin, forecasts), misfits(origin, records.values())))


def offset_findings(records: Mapping[str, Record], origin: np.datetime64, interval: np.timedelta64) -> list[Finding]:
    """Say which sources set the clock, and which cannot follow it."""
    findings = []
    clock = f"{str(origin)[11:16]} UTC"
    for name, record in records.items():
        step = usual(record.ends - record.starts)
        if offset := misfit(record.starts, record.ends, origin):
            message = (
                f"TIMES DO NOT LINE UP: its steps of {spell(step)} lie {spell(offset)} off the time axis, "
                f"whose steps start at {clock}. Each was put in the step that it overlaps most, so about "
                f"{offset / interval:.0%} of its rain counts in the wrong step. A grid with shorter steps "
                "avoids this."
            )
            findings.append(Finding(source=name, check="time offset", message=message))
        elif misfit(record.starts, record.ends, _MIDNIGHT):
            message = f"Steps of the time axis start at {clock}, to follow this source."
            findings.append(Finding(source=name, check="time axis", message=message))
    return findings
