"""Samples for the prior: windows of one source at one step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from primer_ray.data.domain import cell_means
from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.model.metadata import ModelMetadata
from primer_ray.training.batches import Batch, corner_around, stacked
from primer_ray.training.context_target import ContextTargetSampler
from primer_ray.training.fine_grid import FineGridSampler

_TRIES = 200  # to find a sample with a value
_FIELDS_FOR_ONE_FLOW = {True: 2, False: 5}  # by whether a fine grid is trusted to teach: then the flow matters most
_SHARE_GAUGED = 0.5
_SHARE_THINNED = 0.25


@dataclass(frozen=True)
class Samples:
    """Random samples of one period, never of a test station."""

    prepared: Prepared
    metadata: ModelMetadata
    period: str

    @cached_property
    def _steps(self) -> np.ndarray:
        return self.prepared.steps(self.period)

    @cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        return {name: self.prepared.positions(name) for name in self.metadata.names("gauges")}

    @cached_property
    def _flow_samples(self) -> ContextTargetSampler | FineGridSampler:
        gauges = ContextTargetSampler(self.prepared, self.metadata, self.period)
        return FineGridSampler(gauges) if self.metadata.fine_grid else gauges

    def for_flow(self, fields: int, random: np.random.Generator, shared: np.random.Generator) -> Batch:
        """The flow's samples for a batch of this many fields: from the fine grid, or if there is none the gauges.

        `shared` is the same in all workers.
        """
        count = max(fields // _FIELDS_FOR_ONE_FLOW[self.metadata.taught], 1)
        return self._flow_samples(count, random, shared, gauged=shared.random() < _SHARE_GAUGED)

    def _readings(self, name: str, steps: np.ndarray) -> np.ndarray:
        return self.prepared.gauges(name, steps, FITTING_ROLES)

    def fields(self, names: list[str], random: np.random.Generator) -> Batch:
        """A window of each named source, standardised, NaN where it has no point."""
        return stacked([_first(lambda name=name: self._field(name, random)) for name in names])  # type: ignore[misc]

    def _field(self, name: str, random: np.random.Generator) -> tuple[Batch, bool]:
        step = random.choice(self._steps, 1)
        if name in self._positions:
            position = self._positions[name]
            corner = corner_around(self.metadata, random.choice(position))
            rain = cell_means(position.astype(int) - corner, self._readings(name, step)[0], self.metadata.window)
        else:
            corner = corner_around(self.metadata, random.integers(self.metadata.domain.shape))
            rain = self._grid_window(name, step, corner, random)
        sample = {"field": self.metadata.transform.standard(rain), "corner": corner}
        return sample | {"source": np.array(self.metadata.label(name))}, bool(np.isfinite(rain).any())

    def _grid_window(self, name: str, step: np.ndarray, corner: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One point for each of the source's own cells, at a random place within it."""
        holders = self.prepared.holders(name)
        rows, columns = (axis[a : a + n] for axis, a, n in zip(holders, corner, self.metadata.window, strict=True))
        rain = self.prepared.values(name, step)[0][rows[:, None], columns]
        keep = (rows[:, None] >= 0) & (columns >= 0)
        if self.prepared.manifest.sources[name].coarse:
            keep &= _one_of_each(rows, random)[:, None] & _one_of_each(columns, random)
        elif self.period == "train" and random.random() < _SHARE_THINNED:
            # Thinned grids show the network how a sparse set of points relates to a full one.
            keep &= random.random(rain.shape) < random.uniform(0.2, 1)
        return np.where(keep, rain, np.nan)


def _one_of_each(holders: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """True at one random place in each run of equal values."""
    _, first, length = np.unique(holders, return_index=True, return_counts=True)
    return np.isin(np.arange(len(holders)), first + random.integers(length))


def _first(draw: Callable[[], tuple[Batch, bool]]) -> Batch:
    """Draw again past gaps in the record. A sample that is still empty counts for nothing in the loss."""
    for _ in range(_TRIES):
        sample, usable = draw()
        if usable:
            break
    return sample
