"""From gridded files to a record."""

import itertools

import numpy as np

from primer_ray.config import Source
from primer_ray.data.intervals import spell, usual
from primer_ray.data.mesh import Mesh
from primer_ray.errors import InputError
from primer_ray.readers.grids import windows
from primer_ray.readers.grids.accumulation import (
    NOTHING,
    Steps,
    differences,
    in_sequence,
    one_for_each_lead,
)
from primer_ray.readers.grids.catalogue import catalogue, within_steps
from primer_ray.readers.grids.containers import File
from primer_ray.readers.grids.fields import TWINS_COMPARED, Stack
from primer_ray.readers.grids.geotiff import UNNAMED_BAND
from primer_ray.readers.grids.known import Description
from primer_ray.readers.grids.members import ABSENT
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.grids.units import parse_unit
from primer_ray.readers.losses import Loss, allowed_share, require_small_loss
from primer_ray.tasks import Mapper


def _check_twins(stack: Stack, twins: np.ndarray, ends: np.ndarray, to_mm: np.ndarray) -> list[str]:
    """A time that comes twice with other values means two products under one glob."""
    for pair in twins[:: -(-len(twins) // TWINS_COMPARED) or 1]:
        one, other = stack.load(pair) * to_mm[pair, None, None]
        if (np.abs(one - other) > 0.1 + 0.01 * np.abs(one)).any():  # more than packing explains
            names = dict.fromkeys(stack.files[owner].file.name for owner in stack.owners[pair, 0])
            raise InputError(
                f"{' and '.join(names)}: the step that ends at {ends[pair[0]]} comes twice, with different "
                "values. Remove one, or make each product a source of its own. "
                "The members of an ensemble need a coordinate that numbers them, such as `realization`."
            )
    if not len(twins):
        return []
    return [f"{len(twins):,} time(s) come twice, such as {ends[twins[0, 0]]}; the first of each was used."]


def _series(steps: Steps) -> tuple[Steps, Steps, Steps, list[str]]:
    """The steps that are kept, the running totals that span a gap, the steps that overlap others, and notes."""
    notes = []
    odd = (steps.lengths != usual(steps.lengths)) & (steps.minus != NOTHING).any()
    if odd.any():
        notes.append(
            f"{odd.sum():,} running total(s) lack the one before and were left out, the first at "
            f"{steps.ends[odd].min()}."
        )
    # A total that starts where no step ends holds rain from before the files, and is there to be subtracted.
    after_gaps, steps = steps[odd & np.isin(steps.starts, steps.ends)], steps[~odd]
    steps, overlapping = in_sequence(steps)
    if len(overlapping):
        notes.append(
            f"{len(overlapping):,} step(s) repeat or overlap others and were left out, the first from "
            f"{overlapping.starts[0]} to {overlapping.ends[0]}."
        )
    gaps = steps.starts[1:] - steps.ends[:-1]
    if gaps.any():
        first = np.flatnonzero(gaps)[0]
        notes.append(
            f"{spell(gaps.sum())} in all are absent, first from {steps.ends[first]} to {steps.starts[first + 1]}."
        )
    return steps, after_gaps, overlapping, notes


def _account_for_gaps(record: GridRecord, after_gaps: Steps, source: Source) -> None:
    """Record the rain that fell in the gaps of running totals, and refuse to lose much of it unasked."""
    loss = Loss(
        "are running totals after a gap, whose rain belongs to no one step",
        len(after_gaps) * record.n_sites,
        sum(record.totals(after_gaps)),
        f"Add the fields that are absent, first before {after_gaps.ends.min()}.",
    )
    kept_mm = 0.0
    for kept_mm in itertools.accumulate(record.totals(record.steps)):
        if loss.mm <= allowed_share(source) * (kept_mm + loss.mm):
            break  # the rest need not be read
    require_small_loss(record.name, [loss], kept_mm, source)
    record.losses = [loss]
    record.notes.append(str(loss))


def open_grid(source: Source, files: list[File], mapper: Mapper, known: dict[File, Description]) -> GridRecord:
    """Find the rain in these files, and work out its units and steps. Only a sample of its values is read."""
    stack, notes = catalogue(files, source, mapper, known)
    first, inits = stack.files[0], stack.gather("inits")
    units = [parse_unit(source.units or one.units, f"{one.file.name}, {one.variable}") for one in stack.files]
    if source.flagged:
        raise InputError(
            f"{first.file.name} is a grid, whose flags are not read. Mask its cells, and remove `flagged`."
        )
    if first.forecast and (source.timezone or source.day_starts):
        raise InputError(f"{first.file.name} is a forecast, in UTC. Remove `timezone` and `day_starts`.")
    if first.forecast:
        found = windows.of_forecast(stack, inits, source, units[0])
    else:
        found = windows.in_utc(windows.of_series(stack, source, units[0]), source)
    to_mm = np.empty(len(inits))
    for unit in set(units):
        here = np.array([one == unit for one in units])[stack.owners.max(axis=1)]
        to_mm[here] = unit.to_mm((found.ends - found.origins)[here])

    steps, twins = differences(inits, found.origins, found.ends)
    steps = steps[within_steps(steps.ends - steps.inits, source.steps)]
    if not len(steps):
        raise InputError(f"{first.file.name} has no step over which rain could fall. Add the steps that follow.")
    if found.note:
        notes.append(found.note)
    elif (steps.minus != NOTHING).any():
        notes.append("Values are running totals; they were differenced.")
    if units[0].seconds:
        notes.append("Values are rates; each was multiplied by the length of its step.")
    notes += _check_twins(stack, twins, found.ends, to_mm)

    forecast = first.forecast and source.kind != "grid"
    if first.forecast:
        steps = one_for_each_lead(steps)
    after_gaps = overlapping = None
    if not forecast:
        steps, after_gaps, overlapping, more = _series(steps)
        notes += more
    if (most := stack.owners.shape[1]) > 1:
        fewest = (stack.owners[steps.plus] != ABSENT).sum(axis=1).min()
        count = f"{fewest} to {most}" if fewest < most else str(most)
        notes.append(f"An ensemble of {count} members{'' if forecast else '; their mean is used'}.")
    if isinstance(first.cells, Mesh):
        notes.append(f"Its grid is {first.cells.name}; its rain is shared among the domain's cells by area.")
    lat, lon = first.cells.span()
    record = GridRecord(
        kind="forecast" if forecast else "grid",
        name=first.file.name,
        variable=first.variable,
        native_units=source.units or first.units,
        lat=lat,
        lon=lon,
        notes=notes,
        stack=stack,
        steps=steps,
        to_mm=to_mm,
        named_as_rain=first.variable != UNNAMED_BAND,
        overlapping=overlapping,
        train=source.train,
    )
    if after_gaps:
        _account_for_gaps(record, after_gaps, source)
    return record
